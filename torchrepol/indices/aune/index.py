"""The `aune` family: the columns of the T-wave spectrum."""

import math

import torch
from torch import Tensor

from torchrepol.ecg.beat_windows import around, nearest_sample
from torchrepol.ecg.beats import Ecg
from torchrepol.functional.spectrum import STEP_HZ, area, energy_curve, t_wave_signal
from torchrepol.indices.aune.settings import AuneSettings
from torchrepol.indices.aune.signals import Signals, has_gap, read_vector, t_windows
from torchrepol.indices.aune.window import Window, stable_window
from torchrepol.indices.base import Column, Index, Measurement, refused
from torchrepol.indices.refusals import not_sinus
from torchrepol.indices.unscreened import unscreened
from torchrepol.indices.vectors import ST_DELAY_S, is_straight, vector_transform
from torchrepol.ops import spectra
from torchrepol.ops.masked import masked_mean

CURVE_HZ = 50.0
_CURVE_BINS = round(CURVE_HZ / STEP_HZ) + 1
_ST_T_POINTS = 24
_SOURCE = "T-wave spectrum paper"


def _feature(name: str, unit: str, definition: str) -> Column:
    return Column(name, unit, definition, _SOURCE, "aune_reason", "feature")


def _number(name: str, unit: str, definition: str) -> Column:
    return Column(name, unit, definition, _SOURCE, "aune_reason")


class Aune(AuneSettings, Index):
    """The spectrum of the T waves of one stable 10-second window of the vector magnitude."""

    columns = (
        _feature(
            "aune_2_5",
            "Hz",
            "AUNE: the area under the T waves' normalized cumulative energy curve (in %) "
            "from 2 to 5 Hz",
        ),
        _feature("aune_10_35", "Hz", "Area under the energy curve from 10 to 35 Hz; at most 2510"),
        _feature("f99_hz", "Hz", "Frequency at which the energy curve reaches 99 %"),
        _number(
            "aune_fundamental_hz",
            "Hz",
            "Fundamental frequency: the spectral peak at the heart rate, to 0.1 Hz",
        ),
        _number(
            "aune_fundamental_pct",
            "%",
            "Percentage of the T waves' energy at the fundamental frequency",
        ),
        Column("aune_start_s", "s", "Start of the 10-second window", reason="aune_reason"),
        Column("aune_hr_bpm", "bpm", "Heart rate in the 10-second window", reason="aune_reason"),
        Column(
            "aune_leads",
            "",
            "Source of X, Y and Z: frank (recorded) or kors (derived from the 12 leads)",
            kind="text",
        ),
        Column("aune_reason", "", "Why there are no spectral indices", kind="text"),
    )

    def measure(self, ecg: Ecg) -> Measurement:
        """Measure the spectrum. The gradient reaches the signal, but not the choice of windows.

        The curve `energy_pct` runs from 0 to `CURVE_HZ` in steps of `STEP_HZ`.
        """
        ecg = ecg if self.screen else unscreened(ecg)
        beats, transform = ecg.beats, vector_transform(ecg, self.leads, rebuild=self.rebuild_lead)
        window = stable_window(ecg, self)
        vector = read_vector(ecg.trace, transform.matrix, window, self)
        t_waves, kept = self._t_waves(ecg, window, vector.magnitude(), vector.fs)
        lengths = (window.length_s * vector.fs - 0.5).ceil().long()
        energy = energy_curve(t_waves, fs=vector.fs, lengths=lengths, count_dc=self.count_dc)

        too_short = ecg.trace.duration_s < self.shortest_s
        reasons = {f"record shorter than {self.shortest_s:g} s": too_short}
        reasons |= {"fewer than 4 normal beats": beats.normal.sum(-1) < 4} | transform.reasons
        if self.screen:
            reasons |= not_sinus(ecg)
        reasons |= window.reasons
        reasons["a lead has a gap in the stable window"] = has_gap(
            ecg.trace, transform.matrix, window
        )
        reasons["no T wave"] = _lacks_t_waves(ecg, window, kept)

        rr_s = window.of(beats.rr_s)[:, 1:]
        rate_hz = 1 / masked_mean(rr_s, rr_s.isfinite()).clamp(min=0.1)
        curve = energy[:, :_CURVE_BINS]
        fundamental_hz, fundamental_pct = _fundamental(curve, rate_hz)
        values = {
            "aune_2_5": area(curve, low_hz=2, high_hz=5),
            "aune_10_35": area(curve, low_hz=10, high_hz=35),
            "f99_hz": spectra.frequency_reaching(energy, level=99, step_hz=STEP_HZ),
            "aune_fundamental_hz": fundamental_hz,
            "aune_fundamental_pct": fundamental_pct,
            "aune_start_s": window.start_s,
            "aune_hr_bpm": 60 * rate_hz,
        }
        curve = curve.masked_fill(refused(reasons)[:, None], math.nan)
        texts = {"aune_leads": transform.names, "lead_rebuilt": transform.rebuilt}
        return Measurement(values, {"aune_reason": reasons}, texts, {"energy_pct": curve})

    def signals(self, ecg: Ecg) -> Signals:
        """The intermediate signals, for plots. They are meaningless for a record without a
        value.
        """
        ecg = ecg if self.screen else unscreened(ecg)
        window = stable_window(ecg, self)
        matrix = vector_transform(ecg, self.leads, rebuild=self.rebuild_lead).matrix
        vector = read_vector(ecg.trace, matrix, window, self)
        magnitude = vector.magnitude()
        t_waves = self._t_waves(ecg, window, magnitude, vector.fs)[0]
        return Signals(vector.in_window(vector.xyz), magnitude, t_waves, vector.fs)

    def _t_waves(
        self, ecg: Ecg, window: Window, magnitude: Tensor, fs: float
    ) -> tuple[Tensor, Tensor]:
        """The T-wave signal `(record, time)`, and which of the window's beats it holds."""
        on_s, end_s = t_windows(ecg, window, magnitude, fs=fs, steps=self)
        length_s = window.length_s[:, None]
        # A T wave that is cut off by the window ends in a step, which adds high frequencies.
        kept = (on_s >= 0) & ((on_s if self.cut_t_waves else end_s) <= length_s)
        return t_wave_signal(magnitude, on_s, end_s.minimum(length_s), fs=fs, mask=kept), kept


def _fundamental(energy: Tensor, rate_hz: Tensor) -> tuple[Tensor, Tensor]:
    """The strongest bin that is nearer the heart rate than 0 Hz or twice it: Hz, and percent."""
    power = energy.diff()
    frequency_hz = STEP_HZ * torch.arange(1, energy.shape[-1], device=power.device).double()
    near = (frequency_hz / rate_hz[:, None] - 1).abs() < 0.5
    share, best = (power * near).max(-1)
    return frequency_hz[best], share


def _lacks_t_waves(ecg: Ecg, window: Window, kept: Tensor) -> Tensor:
    """`(record,)`: most of the `kept` beats have no T peak, or their ST-T waves only slope."""
    beats, trace, marks = ecg.beats, ecg.trace, ecg.beats.marks
    on_s, end_s = beats.typical_s(torch.stack([marks.qrs_end_s, marks.t_end_s]))[..., None]
    shares = torch.linspace(0, 1, _ST_T_POINTS, dtype=on_s.dtype, device=on_s.device)
    delay_s = torch.lerp(on_s + ST_DELAY_S, end_s, shares)
    at = nearest_sample(window.of(beats.r_s)[..., None] + delay_s[:, None], trace.fs)
    waves = around(trace.signal.detach(), trace.lengths, at.flatten(1), first=0, last=0)
    total = (waves.view(*waves.shape[:2], *at.shape[1:]) * kept[:, None, :, None]).sum(2)
    with_t = (window.of(marks.t_peak_s).isfinite() & kept).sum(-1)
    return (2 * with_t <= kept.sum(-1)) | is_straight(total * beats.good_leads[..., None])
