"""A ventricle as an equivalent surface source: a transfer matrix and a timing for each node."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from torchrepol.simulate.anatomy import Anatomy

Array = NDArray[np.float64]

# From the nine electrodes to I, II and V1 to V6, the last against Wilson's central terminal.
ELECTRODES_TO_LEADS = np.block(
    [[np.array([[-1, 1, 0], [-1, 0, 1]]), np.zeros((2, 6))], [np.full((6, 3), -1 / 3), np.eye(6)]]
)
_NODES_PER_WALL = 116
_NODES_ON_RIM = 24
# Intracellular over bulk conductivity, with the gain that the torso's boundary adds.
_SOURCE_STRENGTH = 0.55
_BREATH_ROTATION = np.radians(2.0)
# The right ventricle's radius, length and wall, as shares of the left one's.
_RIGHT_VENTRICLE = np.array([0.7, 0.8, 0.45])
ACTION_POTENTIAL_MV = 100.0


@dataclass(frozen=True, eq=False)
class Heart:
    """Two-walled half-ellipsoids of 256 nodes each, seen by the eight independent leads."""

    transfer: Array
    """`(lead, node)`, mV of ECG per mV of action potential. Each row sums to zero."""
    transfer_per_breath: Array
    """How the transfer matrix changes as a full breath turns the heart."""
    activation_ms: Array
    """`(node,)`, from the onset of the QRS complex."""
    ectopic_activation_ms: Array
    theta_ms: Array
    """`(node,)`, each node's repolarization time less the mean of all."""
    repolarization_width_ms: float
    """The time constant of the logistic downstroke."""
    position_cm: Array = field(default_factory=lambda: np.empty((0, 3)))
    """`(node, 3)`, in the torso."""
    transfer_by_shift: Array = field(default_factory=lambda: np.empty((0, 0, 0)))
    """`(2, lead, node)`: what is added for each mm, and mm², that a breath moves the heart."""
    depth: Array = field(default_factory=lambda: np.empty(0))
    """`(node,)`: 0 on the outside of the wall, and 1 on the inside."""
    relative_width: Array | None = None
    """`(node,)`: each downstroke's time constant over `repolarization_width_ms`, if they differ."""
    relative_height: Array | float = 1.0
    """`(node,)`: each action potential's height over the usual one."""

    @classmethod
    def random(
        cls, rng: np.random.Generator, *, dispersion_ms: float, anatomy: Anatomy | None = None
    ) -> Self:
        """A heart of random size, axis and gradients, with that SD of repolarization times."""
        anatomy = anatomy or Anatomy()
        ranges = (anatomy.radius_cm, anatomy.length_cm, anatomy.wall_cm)
        size = np.array([rng.uniform(*limits) for limits in ranges])
        axis = anatomy.long_axis + rng.normal(0, 0.1, 3)
        pose = Rotation.align_vectors([axis], [(0, 0, 1)])[0]
        position, area, depth = _ventricle(*size)
        if anatomy.right_ventricle_cm is not None:
            right, right_area, right_depth = _ventricle(*size * _RIGHT_VENTRICLE)
            position = np.vstack([position, right + pose.inv().apply(anatomy.right_ventricle_cm)])
            area, depth = np.vstack([area, right_area]), np.append(depth, right_depth)
        breath = Rotation.from_rotvec(_BREATH_ROTATION * _unit(rng.normal(size=3)))
        electrodes = np.array(anatomy.electrodes_cm)
        electrodes = electrodes * rng.uniform(1.0, 1.15) + rng.normal(0, 0.4, electrodes.shape)
        transfer, inhaled = (
            _transfer(turn.apply(position), turn.apply(area), electrodes)
            for turn in (pose, breath * pose)
        )

        placed, per_mm = pose.apply(position), _unit(np.array(anatomy.breath_direction)) / 10
        back, forth = (
            _transfer(placed + mm * per_mm, pose.apply(area), electrodes) for mm in (-1, 1)
        )
        septum = pose.apply([0, 0, 0.6 * size[1]]) + np.array([-1.5, 0, -1.5])
        activation = 6.5 * np.linalg.norm(placed - septum, axis=1) + 28.0 * (1 - depth)
        focus = placed[rng.integers(_NODES_PER_WALL)]
        ectopic = np.linalg.norm(placed - focus, axis=1)
        # The epicardium and the apex recover first, which makes the T wave upright.
        theta = (
            rng.uniform(*anatomy.across_wall) * standardized(depth)
            - rng.uniform(*anatomy.apex_to_base) * standardized(position[:, 2])
            + rng.uniform(*anatomy.oblique) * standardized(placed @ rng.normal(size=3))
            + 0.3 * rng.normal(size=len(depth))
        )
        return cls(
            transfer,
            inhaled - transfer,
            activation - activation.min(),
            130.0 * ectopic / ectopic.max(),
            dispersion_ms * standardized(theta),
            rng.uniform(*anatomy.repolarization_width_ms),
            placed,
            np.stack([(forth - back) / 2, (forth + back) / 2 - transfer]),
            depth,
        )

    def variation(self, rng: np.random.Generator, *, n_beats: int, correlation_mm: float) -> Array:
        """`(beat, node)` of unit SD. Nodes d apart correlate by exp(−d² / 2 `correlation_mm`²)."""
        independent = rng.normal(size=(n_beats, len(self.theta_ms)))
        if correlation_mm == 0:
            return independent
        distance_mm = 10 * np.linalg.norm(self.position_cm - self.position_cm[:, None], axis=-1)
        variances, patterns = np.linalg.eigh(np.exp(-0.5 * (distance_mm / correlation_mm) ** 2))
        return independent @ (patterns * np.sqrt(variances.clip(min=0))) @ patterns.T

    def lead_factors(self, delay_ms: Array) -> tuple[Array, Array]:
        """The theoretical w1 and w2, `(..., lead)`, for repolarization delays `(..., node)`."""
        transfer = self.transfer * self.relative_height
        return -delay_ms @ transfer.T, 0.5 * delay_ms**2 @ transfer.T

    def v_index_ms(self, sigma_ms: float) -> float:
        """The mean over leads of √(Σ A²θ² / Σ A² + σ²/2), the limit of std w2 / std w1."""
        weights = (self.transfer * self.relative_height) ** 2
        return float(np.sqrt(weights @ self.theta_ms**2 / weights.sum(1) + sigma_ms**2 / 2).mean())


def _ventricle(radius: float, length: float, wall: float) -> tuple[Array, Array, Array]:
    """Nodes, their area vectors out of the muscle, and their depth: 0 outside, 1 inside."""
    step = np.arange(_NODES_PER_WALL) + 0.5
    height, angle = step / _NODES_PER_WALL, step * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - height**2)
    sphere = np.stack([ring * np.cos(angle), ring * np.sin(angle), height], 1)
    outer = np.array([radius, radius, length])
    inner = outer - wall

    def areas(axes: Array) -> Array:
        return sphere * (axes.prod() / axes) * (2 * np.pi / _NODES_PER_WALL)

    around = np.linspace(0, 2 * np.pi, _NODES_ON_RIM, endpoint=False)
    rim = (radius - wall / 2) * np.stack([np.cos(around), np.sin(around), 0 * around], 1)
    rim_area = np.pi * (outer[0] ** 2 - inner[0] ** 2) / _NODES_ON_RIM
    return (
        np.concatenate([sphere * outer, sphere * inner, rim]),
        np.concatenate([areas(outer), -areas(inner), np.tile([0, 0, -rim_area], (len(rim), 1))]),
        np.repeat([0.0, 1.0, 0.5], [_NODES_PER_WALL, _NODES_PER_WALL, _NODES_ON_RIM]),
    )


def _transfer(position: Array, area: Array, electrodes: Array) -> Array:
    ray = position - electrodes[:, None]
    solid_angle = (ray * area).sum(-1) / np.linalg.norm(ray, axis=-1) ** 3
    transfer = _SOURCE_STRENGTH / (4 * np.pi) * ELECTRODES_TO_LEADS @ solid_angle
    # A closed surface at a uniform potential gives no ECG. Enforce this, as the mesh only
    # approximates it.
    return transfer - transfer.mean(1, keepdims=True)


def _unit(vector: Array) -> Array:
    return vector / np.linalg.norm(vector)


def standardized(values: Array) -> Array:
    return (values - values.mean()) / values.std()
