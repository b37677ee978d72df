"""The stretch before and after a QRS complex, as the network of P and T waves sees it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrepol.delineation.curves import (
    TINY,
    dot,
    main_direction,
    modulus,
    soft_window,
    straightness,
)
from torchrepol.delineation.scoring import TimeGrid
from torchrepol.ops.constants import constant

GRID = TimeGrid(-0.45, 0.85, 0.01)
MARKS = ("p_on", "p_end", "t_on", "t_peak", "t_end")
_SCALES = (3.0, 3.9, 4.8)
# Left out beside each QRS complex, whose marks are not exact.
_AFTER_QRS_S, _BEFORE_QRS_S = 0.015, 0.01
# A hump is what stands out of a mean over this long, so the baseline does not matter to it.
_HUMP_S = 0.07
# Most P waves lie within this of the QRS onset, and most T waves within this share of the cycle.
_PR_S, _T_SHARE = 0.22, 0.7
# Slopes under this many QRS amplitudes a second are not magnified further.
_FLAT = 0.02


@dataclass(frozen=True, eq=False)
class SlowWaves:
    """Averaged beats without their QRS complexes, on `GRID`. Times are seconds from the QRS."""

    qrs_on_s: Tensor
    qrs_end_s: Tensor
    rr_s: Tensor
    next_rr_s: Tensor
    stop_s: Tensor
    """Where the next complex or the end of the signal comes. All these are `(beat, 1)`."""
    before: Tensor
    after: Tensor
    """`(beat, time)`: the weight of the stretches between this complex and its neighbours."""
    kept_steps: Tensor
    """`(beat, step)`: the weight of each first difference of the signal, 0 in the complexes."""
    slopes: Tensor
    """`(scale, beat, lead, time)`, fine to coarse."""
    level: Tensor
    """`(beat, lead, time)`, from the level before the complex."""
    hump: Tensor

    @property
    def time_s(self) -> Tensor:
        return GRID.times(self.level.dtype, self.level.device)


def without_qrs(
    steps: Tensor,
    qrs_on_s: Tensor,
    qrs_end_s: Tensor,
    *,
    fs: float,
    r: float,
    rr_s: Tensor,
    next_rr_s: Tensor,
) -> SlowWaves:
    """From first differences `(beat, lead, time)` with the QRS at sample `r`, and `(beat, 1)`.

    Without the steps of the complexes, nothing of them leaks into the coarse scales.
    """
    n_steps = steps.shape[-1]
    step_s = (torch.arange(n_steps, dtype=steps.dtype, device=steps.device) + 0.5 - r) / fs
    time_s = GRID.times(steps.dtype, steps.device)
    on_s, start_s = qrs_on_s - _BEFORE_QRS_S, qrs_end_s + _AFTER_QRS_S
    first_s = (start_s - rr_s).clamp(min=-r / fs)
    stop_s = (on_s + next_rr_s).clamp(max=(n_steps - r) / fs)

    starts_s, stops_s = torch.stack([first_s, start_s]), torch.stack([on_s, stop_s])
    before, after = soft_window(time_s, starts_s, stops_s, edge=GRID.step_s)
    kept = soft_window(step_s, starts_s, stops_s, edge=GRID.step_s).sum(0)
    slopes = GRID.slopes(steps * kept[:, None], fs=fs, r=r, scales=_SCALES)
    wave = (slopes[0].cumsum(-1) - slopes[0] / 2) * GRID.step_s
    hump = wave - wave @ _mean_matrix(steps.dtype, steps.device)

    in_qrs = (1 - kept) * soft_window(step_s, on_s - 0.02, start_s + 0.02, edge=GRID.step_s)
    st_level = (steps * in_qrs[:, None]).sum(-1, keepdim=True)
    at_qrs = round(-GRID.first_s / GRID.step_s)
    level = wave - wave[..., at_qrs, None] + st_level * (time_s > 0)
    return SlowWaves(
        qrs_on_s, qrs_end_s, rr_s, next_rr_s, stop_s, before, after, kept, slopes, level, hump
    )


def slow_features(waves: SlowWaves) -> dict[str, Tensor]:
    """Features, `(beat, time)` each, independent of lead sign and order, and nearly of gain."""
    time_s, window = waves.time_s, waves.before + waves.after
    since_on_s, until_next_s = time_s - waves.qrs_on_s, waves.qrs_on_s + waves.next_rr_s - time_s
    t_window = waves.after * (10 * (_T_SHARE - since_on_s / waves.next_rr_s)).sigmoid()
    p_window = waves.before * (50 * (since_on_s + _PR_S)).sigmoid()

    speed = modulus(waves.slopes)
    weight = t_window + p_window
    size = (
        (speed[1].square() * weight).sum(-1, True) / (weight.sum(-1, True) + 1) + _FLAT**2
    ).sqrt()
    fine, middle, _ = waves.slopes / size[..., None]
    speed = speed / size
    # Over a tenth of a second, a slope of 1 moves the wave by 1.
    level, hump = (10 * each / size[..., None] for each in (waves.level, waves.hump))
    height, hump_height = modulus(level), modulus(hump)
    t_axis, p_axis = main_direction(hump, hump_height, torch.stack([t_window, p_window]))

    shapes = {
        "fine_speed": 3 * speed[0],
        "middle_speed": 3 * speed[1],
        "coarse_speed": 3 * speed[2],
        "ripple": 5 * modulus(fine - middle),
        "height": 2 * height,
        "hump_height": 5 * hump_height,
        "leaving_baseline": 2 * dot(level, middle) / (height + 0.2),
        "leaving_mean": 2 * dot(hump, middle) / (hump_height + 0.1),
        "fine_slope_along_t": 2 * dot(fine, t_axis),
        "middle_slope_along_t": 2 * dot(middle, t_axis),
        "level_along_t": 2 * dot(level, t_axis),
        "fine_slope_along_p": 2 * dot(fine, p_axis),
    }
    squashed = torch.stack(list(shapes.values()))
    squashed = 2 * squashed * (squashed.square() + 4).rsqrt() * window
    features = dict(zip(shapes, squashed, strict=True)) | {
        "fine_straightness": straightness(fine, speed[0], reach=1, floor=0.2),
        "middle_straightness": straightness(middle, speed[1], reach=2, floor=0.2),
        "wide_straightness": straightness(middle, speed[1], reach=5, floor=0.2),
        "window": window,
        "log_size": size.log() / 2,
        "qrs_width": 15 * (waves.qrs_end_s - waves.qrs_on_s) - 1.5,
        "near_onset": (since_on_s / 0.15).tanh(),
        "near_end": ((time_s - waves.qrs_end_s) / 0.15).tanh(),
        "corrected_time": 3 * since_on_s / waves.rr_s.clamp(max=1.5) ** 0.4,
        "near_next": 2 * (until_next_s / 0.25).tanh() - 1,
        "near_previous": 2 * ((since_on_s + waves.rr_s) / 0.5).tanh() - 1,
    }
    return {name: each.expand_as(window) for name, each in features.items()}


@constant
def _mean_matrix(dtype: torch.dtype, device: torch.device) -> Tensor:
    blur = GRID.blur(_HUMP_S, dtype, device)
    return blur / (blur.sum(0) + TINY)
