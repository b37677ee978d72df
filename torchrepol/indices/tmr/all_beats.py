"""`tmr_all`: d_w between the T waves that all beats predict at a short and a long RR."""

import math

import torch
from torch import Tensor

from torchrepol.ecg.beats import Ecg
from torchrepol.functional.restitution import compare, less_chord, per_rr
from torchrepol.indices import refusals
from torchrepol.indices.base import Measurement, emptied_curves, refused
from torchrepol.indices.tmr.settings import UNLIKE_PERCENT, TmrSettings
from torchrepol.indices.tmr.wave_table import STEP, WaveTable, tabulate
from torchrepol.ops.filters import butterworth
from torchrepol.ops.linalg import least_squares
from torchrepol.ops.safe import safe_divide, safe_sqrt
from torchrepol.ops.warping import Waves, unit_grid
from torchrepol.ops.windows import interpolate

REASON = "tmr_all_reason"

_LOW_PASS_HZ = 20.0
_POINTS, _TEMPERATURE, _MAX_STEP = 64, 0.002, 4
# Extend the window by this fraction, since the marks lie that far inside simulated T waves.
_MARGIN = 0.075
# The delay and the stretch are fitted this share of the window beyond either end of it. Only
# there can a wider wave be told from a taller one on a lower baseline.
_FIT_MARGIN = 0.25
_FIT_ITERATIONS, _FIT_STEP_S = 5, 0.1
_LEAST_DELINEATED = 0.25
_LEAST_HEIGHT_MV = 0.02
# A fit that makes one wave this many times as long or as high as the other has failed.
_MOST_STRETCH, _MOST_GAIN = 2.5, 5.0
# d_w is proportional to the window, which all blocks share. On simulated T waves of four shapes,
# the marks move it by about this share, at 95 %.
_WINDOW_MARGIN = 0.06
# Noise and the high-pass give up to this much to a simulated T wave that only moves or grows.
_FLOOR = 0.001


def measure_all_beats(ecg: Ecg, settings: TmrSettings) -> Measurement:
    """Measure `tmr_all`. The gradient passes through sums, fit and warp, but not the window."""
    table, min_range_ms = tabulate(ecg), settings.all_min_range_ms
    range_ms = 1000 * (table.rr_s[:, 2] - table.rr_s[:, 0])
    bins = _BinMeans(table, fs=ecg.trace.fs / STEP)
    motion = bins.fit_motion()
    ends = bins.predict(motion)
    ends = Waves(ends.values.to(ecg.trace.signal.dtype), ends.duration_s)
    pair = compare(ends, temperature=_TEMPERATURE, max_step=_MAX_STEP)

    each = per_rr(pair.markers.dw_ms.double(), range_ms.clamp(min=min_range_ms)[:, None])
    value, sampling = each[:, 0], table.blocks.margin(each[:, 1:])
    margin = (sampling.square() + (_WINDOW_MARGIN * value).square() + _FLOOR**2).sqrt()

    waves, duration_s = ends.values[:, 0], ends.duration_s[:, 0]
    beats, minutes = settings.all_min_beats, settings.all_min_minutes
    widest, heights = settings.all_max_margin, waves.abs().amax(-1)
    low = heights.amin(-1) < _LEAST_HEIGHT_MV
    reasons = {
        "no usable beats": ~ecg.beats.usable.any(-1),
        **refusals.too_few_beats(ecg, ecg.beats.usable.sum(-1), beats),
        "no T waves found": table.delineated < _LEAST_DELINEATED,
        f"fewer than {beats} T waves end before the next beat begins": table.n_beats < beats,
        f"record too short: its usable beats cover under {minutes} min": (
            table.blocks.minutes < minutes
        ),
        f"RR range too narrow: under {min_range_ms:g} ms from its 10th to its 90th percentile": (
            range_ms < min_range_ms
        ),
        **{unit: wrong & low for unit, wrong in refusals.implausible_unit(ecg).items()},
        f"T wave under {1000 * _LEAST_HEIGHT_MV:g} µV": low,
        "the T waves at short and long RR differ in polarity or too much in shape": (
            (pair.markers.da_nonlinear_percent[:, 0] > UNLIKE_PERCENT)
            | (duration_s.amax(-1) > _MOST_STRETCH * duration_s.amin(-1))
            | (heights.amax(-1) > _MOST_GAIN * heights.amin(-1))
        ),
        f"the estimate varies too much over time: the 95 % interval is wider than ±{widest:g}": (
            sampling > widest
        ),
    }
    values = {
        "tmr_all": value,
        "tmr_all_lo": (value - margin).clamp(min=0),
        "tmr_all_hi": value + margin,
        "tmr_all_delta_rr_ms": range_ms,
        "tmr_all_n_beats": table.n_beats,
    }
    up = torch.where(waves.sum((1, 2), keepdim=True) < 0, -1, 1)
    filled, x = bins.root_weight[:, 0] > 0, bins.x[:, 0]
    curves = {
        "tmr_all_end_rr_ms": 1000 * table.rr_s[:, ::2],
        "tmr_all_waves_mv": up * waves,
        "tmr_all_time_ms": pair.time_ms[:, 0],
        "tmr_all_warp_ms": pair.matched_ms[:, 0],
        "tmr_all_window_ms": 1000 * bins.window_s(motion, _end_x(motion))[:, 0],
        "tmr_all_bin_rr_ms": 1000 * table.rr_s[:, :1] + (x + 0.5) * range_ms[:, None],
        "tmr_all_bin_weights": table.weight.sum(1),
        "tmr_all_bin_waves_mv": (up * bins.waves[:, 0]).where(filled[..., None], math.nan),
        "tmr_all_bin_time_ms": 1000 * table.time_s,
    }
    return Measurement(values, {REASON: reasons}, curves=emptied_curves(curves, refused(reasons)))


class _BinMeans:
    """Each RR bin's mean wave, `(record, version, bin, ...)`.

    The first version has all beats, and each of the others lacks one block. A `motion`,
    `(record, version, 2)`, is the T wave's delay and its gain in duration, in s per unit of `x`.
    """

    def __init__(self, table: WaveTable, *, fs: float) -> None:
        def versions(sums: Tensor) -> Tensor:
            total = sums.sum(1, keepdim=True)
            return torch.cat([total, total - sums], 1)

        weight = versions(table.weight)
        self.root_weight = safe_sqrt(weight)
        self.x = safe_divide(versions(table.x), weight)
        # For thousands of short rows, one matrix product is cheaper than filtering each.
        identity = torch.eye(table.waves.shape[-1], dtype=weight.dtype, device=weight.device)
        smooth = table.waves @ butterworth(identity, fs=fs, high_hz=_LOW_PASS_HZ)
        self.waves = safe_divide(versions(smooth), weight[..., None])

        low_s, median_s, high_s = table.rr_s.T
        self._median_x = (safe_divide(median_s - low_s, high_s - low_s) - 0.5)[:, None, None]
        margin_s = _MARGIN * (table.end_s - table.on_s)
        self._window_s = torch.stack([table.on_s - margin_s, table.end_s + margin_s], -1)
        self._start_s, self._fs = table.time_s[:, 0, None, None, None], fs
        self._grid = unit_grid(_POINTS, weight.device)

    def window_s(self, motion: Tensor, x: Tensor) -> Tensor:
        """`(record, version, bin, 2)`: where the T wave begins and ends at each `x`."""
        delay, stretch = motion[:, :, None].unbind(-1)
        edges = torch.stack([delay - stretch / 2, delay + stretch / 2], -1)
        return self._window_s[:, None, None] + (x - self._median_x)[..., None] * edges

    def fit_motion(self) -> Tensor:
        """Iterate Gauss-Newton steps until RR explains no further delay or stretch of the T wave.

        A linear regression of samples is valid only for small shifts, and the T wave can move by
        its own width.
        """
        share = (self._grid - 0.5) * (1 + 2 * _FIT_MARGIN)
        step_s = self._window_s.diff()[..., None] * (share[1] - share[0])
        motion = self.x.new_zeros(*self.x.shape[:2], 2)
        for _ in range(_FIT_ITERATIONS):
            mean, change = self._regress(motion, share + 0.5).unbind(2)
            slope = safe_divide(torch.gradient(mean, dim=-1)[0], step_s)
            # Also fit a gain, an offset and a tilt, so that they are not mistaken for warping. The
            # high-pass makes the last two depend on RR.
            ways = (slope, slope * share, mean, torch.ones_like(mean), share.expand_as(mean))
            advance = least_squares(torch.stack(ways, -1), change[..., None])[..., :2, 0]
            motion = motion - _FIT_STEP_S * (advance / _FIT_STEP_S).tanh()
        return motion

    def predict(self, motion: Tensor) -> Waves:
        """`(record, version, end, point)`: the waves at RR's 10th and 90th percentiles."""
        x, (mean, change) = _end_x(motion), self._regress(motion, self._grid).split(1, 2)
        duration_s = self.window_s(motion, x).diff()[..., 0]
        return Waves(less_chord(mean + x[:, None] * change), duration_s)

    def _regress(self, motion: Tensor, share: Tensor) -> Tensor:
        """`(record, version, 2, point)`: intercept and slope in `x`, at shares of the window."""
        on_s, end_s = self.window_s(motion, self.x).split(1, -1)
        waves = interpolate(self.waves, (on_s.lerp(end_s, share) - self._start_s) * self._fs)
        design = torch.stack([self.root_weight, self.root_weight * self.x], -1)
        return least_squares(design, waves * self.root_weight[..., None])


def _end_x(like: Tensor) -> Tensor:
    return unit_grid(2, like.device) - 0.5
