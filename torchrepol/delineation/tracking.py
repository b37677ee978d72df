"""How far each beat's T wave is from its template's: a local fit on the first and the last limb."""

import math

import torch
from torch import Tensor

from torchrepol.delineation.blocks import Blocks
from torchrepol.delineation.curves import TINY, per_beat, project, read, windows_at
from torchrepol.delineation.groups import Templates
from torchrepol.delineation.t_wave import TMarks
from torchrepol.ops.constants import constant, counting
from torchrepol.ops.linalg import matmul
from torchrepol.ops.wavelets import smooth_steps

# Coarse enough to damp f-waves.
_SCALE = 4.3
_RATE_HZ = 50
# The fit has a Gaussian window of this SD, read at a few points out to twice that.
_WINDOW_S, _POINTS = 0.07, 9
# It is moved away from the peak, so that it sees little of the other limb.
_OUTWARDS_S = 0.025
_REACH_S = 0.2
_ITERATIONS, _LONGEST_STEP_S = 2, 0.035
# The share of a fit's residual that, being as smooth as the wave, passes for a shift.
_NOISE_SHARE = 0.5
# The prior SD of the change of QT with √RR.
_RESTITUTION_S = 0.2
# The least ratio of a template's energy to that of the noise that averaging leaves in it.
_LEAST_SNR, _SNR_PER_LEAD = 2.5, 1.5
# When the limbs move apart, the bounds move on by this share of it.
_STRETCH = 0.8
# From onset to end, in SDs of the wave; a little under the truth, as the marks are smoothed too.
_SDS_WIDE = 3.8


def carry_t_marks(
    blocks: Blocks, templates: Templates, t: TMarks, *, fs: float
) -> tuple[Tensor, Tensor]:
    """Onset, peak and end `(block, beat, 3)` on the template's time axis, NaN without a T wave.

    The second tensor, `(block, beat, 1)`, is the SD in seconds of the last limb's fit.
    """
    delay, variance, snr = _fit_limbs(blocks, templates, t, fs=fs)
    first, last = _shrink(delay, variance, blocks, templates, fs).split(1, -1)
    middle, stretch = (first + last) / 2, _STRETCH * (last - first)
    onset, peak, end = per_beat(t.marks, templates.index).split(1, -1)

    # Averaging waves that move has widened the template: variances add.
    moments = templates.group_mean(torch.cat([middle, middle**2], -1))
    blur = moments[..., 1:] - moments[..., :1] ** 2
    narrowing = (1 - blur * (_SDS_WIDE / (end - onset + TINY)) ** 2).clamp(0.5, 1).sqrt()
    onset, end = peak.lerp(onset, narrowing), peak.lerp(end, narrowing)
    marks = torch.cat([onset + first - stretch, peak + middle, end + last + stretch], -1)

    # With more leads, noise has more directions in which to look like a wave.
    shared = snr > _LEAST_SNR + _SNR_PER_LEAD * blocks.leads.sum(-1, keepdim=True)
    found = t.found[templates.index] & (shared | t.plain[templates.index])
    return torch.where(found, marks, math.nan), variance[..., 1:].sqrt() / fs


def _fit_limbs(
    blocks: Blocks, templates: Templates, t: TMarks, *, fs: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Delays `(block, beat, 2)` in samples, their variances, and each template's SNR."""
    index, stride = templates.index, max(1, round(fs / _RATE_HZ))
    model, seen, centre = _limb_slopes(blocks, templates, t, fs=fs, stride=stride)
    spread = torch.linspace(-2, 2, _POINTS, dtype=model.dtype, device=model.device)
    weight = (-(spread**2) / 2).exp()
    points = (centre[..., None] + spread * (_WINDOW_S * fs)) / stride

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b) @ weight

    # A beat is fitted with the limb's shape and its derivative, made orthogonal.
    shape = read(model, points)
    change = (read(model, points + 0.5) - read(model, points - 0.5)) / stride
    shape_energy = dot(shape, shape) + TINY**2
    change = change - shape * (dot(shape, change) / shape_energy)[..., None]
    shape, change, points, shape_energy, change_energy = (
        per_beat(x, index)
        for x in (shape, change, points, shape_energy, dot(change, change) + TINY**2)
    )
    points = points + templates.delay[..., None, None] / stride

    delay, longest = torch.zeros_like(shape_energy), _LONGEST_STEP_S * fs
    for _ in range(_ITERATIONS):
        limb = read(seen, points + delay[..., None] / stride)
        gain, ahead = dot(limb, shape) / shape_energy, dot(limb, change) / change_energy
        delay = delay - (ahead / gain.clamp(min=0.5)).clamp(-longest, longest)

    misfit = limb - gain[..., None] * shape - ahead[..., None] * change
    variance = _NOISE_SHARE * dot(misfit, misfit) / change_energy
    scatter = (dot(limb - shape, limb - shape) / shape_energy)[..., 1:]
    # Geometric means, which one artefact hardly moves.
    logs = torch.cat([variance, scatter], -1).clamp(1e-9, 1e9).log()
    usual = templates.group_mean(logs).exp()
    count = templates.group_sum(torch.ones_like(scatter))
    return delay, (variance.clamp(max=1e9) + usual[..., :2]) / 2, count / usual[..., 2:]


def _limb_slopes(
    blocks: Blocks, templates: Templates, t: TMarks, *, fs: float, stride: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The smoothed slope around and along each limb, in templates and beats; the fit's centre."""
    n_steps, size = t.window.shape[-1], round(2 * _REACH_S * fs)
    centre = t.limbs + round(_OUTWARDS_S * fs) * counting(-1, 2, 2, device=t.limbs.device)
    origin = (centre - size // 2).clamp(0, n_steps - size)
    smoother = _smoother(size, stride, fs, t.window.dtype, origin.device)

    window = windows_at(t.window[:, None].expand(-1, 2, -1), origin, size=size)
    model = windows_at(matmul(t.directions, templates.steps), origin, size=size) * window
    directions, start, window = (
        per_beat(x, templates.index) for x in (t.directions, origin, window)
    )
    seen = windows_at(project(directions, blocks.waves), start, size=size + 1).diff().mul_(window)
    return model @ smoother, seen @ smoother, centre - origin


@constant
def _smoother(
    size: int, stride: int, fs: float, dtype: torch.dtype, device: torch.device
) -> Tensor:
    identity = torch.eye(size, dtype=dtype, device=device)
    return smooth_steps(identity, fs=fs, scale=_SCALE)[:, :size:stride].contiguous()


def _shrink(
    delay: Tensor, variance: Tensor, blocks: Blocks, templates: Templates, fs: float
) -> Tensor:
    """Shrink noisy delays towards the cluster's regression of delay on √RR. Clean ones stay."""
    weight = 1 / (variance + (0.005 * fs) ** 2)
    total = templates.group_sum(weight) + TINY

    def means(*values: Tensor) -> tuple[Tensor, ...]:
        sums = templates.group_sum(torch.cat([weight * value for value in values], -1))
        return tuple(part / total for part in sums.split(2, -1))

    rate = blocks.rr_s.sqrt()[..., None]
    mean_rate, mean_delay, noise = means(rate, delay, variance)
    rate, delay = rate - mean_rate, delay - mean_delay
    covariance, rate_variance = means(rate * delay, rate * rate)
    expected = rate * covariance / (rate_variance + 1 / (total * (_RESTITUTION_S * fs) ** 2))
    (scatter,) = means((delay - expected) ** 2)
    real = (scatter - noise).maximum(scatter / 4)
    return mean_delay + expected.lerp(delay, real / (real + variance))
