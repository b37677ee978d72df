"""The stages before the indices, as modules."""

import math
from pathlib import Path

import torch
from torch import Tensor, nn

from torchrepol import pipeline
from torchrepol.config import Config, load_config
from torchrepol.ecg import damaged_samples
from torchrepol.ecg.beats import Beats, Ecg
from torchrepol.ecg.fwaves import remove_f_waves
from torchrepol.errors import UsageError
from torchrepol.functional import band_pass
from torchrepol.nn.eager import eager
from torchrepol.records import ECGBatch
from torchrepol.resampling import resample

# The filter rings for longer, and so costs more, the nearer its cut-offs come to these limits.
_LOWEST_HZ = 0.02
_HIGHEST_SHARE_OF_FS = 0.45
_NARROWEST_RATIO = 1.1


class BandPass(nn.Module):
    """A zero-phase Butterworth band-pass filter with learnable cut-offs.

    Gaps, lead-off and saturation are interpolated for filtering and come back as NaN, so they do
    not spread.

    Parameters
    ----------
    low_hz, high_hz : float
        The initial cut-offs in Hz.
    order : int
        The order of the design. The band-pass has twice as many poles.

    Notes
    -----
    The gradient reaches the samples and the two parameters, which are the logarithms of the
    cut-offs. `requires_grad_(False)` freezes them.

    Examples
    --------
    >>> BandPass(low_hz=1, high_hz=30)
    BandPass(low_hz=1, high_hz=30, order=3)
    """

    def __init__(self, *, low_hz: float = 0.5, high_hz: float = 40.0, order: int = 3) -> None:
        super().__init__()
        if not (_LOWEST_HZ <= low_hz <= high_hz / _NARROWEST_RATIO < math.inf and order >= 1):
            raise UsageError(
                f"expected {_LOWEST_HZ} <= low_hz, {_NARROWEST_RATIO} low_hz <= high_hz and "
                f"order >= 1, got {low_hz}, {high_hz} and {order}"
            )
        self.log_low_hz = nn.Parameter(torch.tensor(math.log(low_hz)))
        self.log_high_hz = nn.Parameter(torch.tensor(math.log(high_hz)))
        self.order = order

    def cutoffs_hz(self, fs: float = math.inf) -> tuple[Tensor, Tensor]:
        """Get the cut-offs in use, which are kept in order and below the Nyquist frequency.

        Parameters
        ----------
        fs : float
            The sampling rate in Hz. The upper cut-off is at most 0.45 times this.

        Returns
        -------
        low_hz, high_hz : scalar Tensor
            The cut-offs in Hz, with their gradient.
        """
        high = self.log_high_hz.exp().clamp(
            _NARROWEST_RATIO * _LOWEST_HZ, _HIGHEST_SHARE_OF_FS * fs
        )
        return self.log_low_hz.exp().clamp(min=_LOWEST_HZ).minimum(high / _NARROWEST_RATIO), high

    @eager
    def forward(self, batch: ECGBatch) -> ECGBatch:
        """Filter a batch.

        Parameters
        ----------
        batch : ECGBatch
            The records, with a signal of shape (record, lead, time) in mV.

        Returns
        -------
        ECGBatch
            The filtered records, at the same sampling rate.
        """
        batch = checked_batch(batch)
        low_hz, high_hz = self.cutoffs_hz(batch.fs)
        signal, lost = damaged_samples.mend(batch.signal, batch.lengths, fs=batch.fs)
        signal = band_pass(
            signal,
            fs=batch.fs,
            low_hz=low_hz,
            high_hz=high_hz,
            order=self.order,
            lengths=batch.lengths,
        )
        return batch.with_signal(signal if lost is None else signal.masked_fill(lost, math.nan))

    def extra_repr(self) -> str:
        low_hz, high_hz = (hz.item() for hz in self.cutoffs_hz())
        return f"low_hz={low_hz:.3g}, high_hz={high_hz:.3g}, order={self.order}"


class Resample(nn.Module):
    """Change the sampling rate of a batch: `tr.resample` as a module.

    Parameters
    ----------
    fs : float
        The new sampling rate in Hz.
    """

    def __init__(self, fs: float) -> None:
        super().__init__()
        self.fs = fs

    @eager
    def forward(self, batch: ECGBatch) -> ECGBatch:
        """Resample a batch.

        Parameters
        ----------
        batch : ECGBatch
            The records, with a signal of shape (record, lead, time) in mV.

        Returns
        -------
        ECGBatch
            The records at the new rate. The gradient reaches the samples.
        """
        return resample(checked_batch(batch), self.fs)


class Prepare(nn.Module):
    """Filter a batch and find its beats: `tr.prepare` as a module.

    Parameters
    ----------
    config : Config, str or Path, optional
        The settings of the analysis: a `Config`, the name of a shipped configuration, or a TOML
        file.
    """

    def __init__(self, config: Config | str | Path | None = None) -> None:
        super().__init__()
        self.config = load_config(config)

    @eager
    def forward(self, batch: ECGBatch, beats: Beats | None = None) -> Ecg:
        """Prepare a batch for measuring.

        Parameters
        ----------
        batch : ECGBatch
            The records, with a signal of shape (record, lead, time) in mV.
        beats : Beats, optional
            The beats of these records, if they were found earlier. Beat detection is then skipped.

        Returns
        -------
        Ecg
            The filtered signal at 200 Hz, which carries a gradient, and the beats, which do not.
        """
        return pipeline.prepare(checked_batch(batch), self.config, beats=beats)


class FindBeats(nn.Module):
    """Detect and delineate the beats of a batch once, so that other modules can reuse them.

    Parameters
    ----------
    config : Config, str or Path, optional
        The settings of the analysis: a `Config`, the name of a shipped configuration, or a TOML
        file.
    """

    def __init__(self, config: Config | str | Path | None = None) -> None:
        super().__init__()
        self.prepare = Prepare(config)

    @eager
    @torch.no_grad()
    def forward(self, batch: ECGBatch) -> Beats:
        """Find the beats of a batch.

        Parameters
        ----------
        batch : ECGBatch
            The records, with a signal of shape (record, lead, time) in mV.

        Returns
        -------
        Beats
            The beats and their marks, of shape (record, beat). They carry no gradient.
        """
        return self.prepare(batch).beats


class RemoveFWaves(nn.Module):
    """Remove the f-waves of atrial fibrillation, by spatiotemporal QRST cancellation.

    The baseline of every record is aligned first. Only records in AF are changed further.

    References
    ----------
    Stridh and Sörnmo, "Spatiotemporal QRST cancellation techniques for analysis of atrial
    fibrillation", IEEE Transactions on Biomedical Engineering 2001; 48(1): 105–111.
    """

    @eager
    def forward(self, ecg: Ecg) -> tuple[Ecg, Tensor]:
        """Separate the ventricular and the atrial signal.

        Parameters
        ----------
        ecg : Ecg
            The output of `Prepare`.

        Returns
        -------
        ecg : Ecg
            The same records without their f-waves.
        atrial : Tensor, shape (record, lead, time)
            The signal that was removed, in mV. Both results carry a gradient.
        """
        return remove_f_waves(pipeline.checked_ecg(ecg))


def checked_batch(batch: ECGBatch, *, argument: str = "batch") -> ECGBatch:
    if not isinstance(batch, ECGBatch):
        got = type(batch).__name__
        raise UsageError(f"{argument}: expected an ECGBatch, got {got}; see ECGBatch.from_tensor")
    return batch.at_least_float32()
