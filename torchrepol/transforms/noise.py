"""Adding white or recorded noise."""

import torch
from torch import Tensor

from torchrepol import leads as lead_names
from torchrepol.ecg.beats import Beats
from torchrepol.errors import UsageError
from torchrepol.ops.masked import length_mask, masked_centred, masked_mean
from torchrepol.ops.safe import safe_divide
from torchrepol.ops.windows import interpolate
from torchrepol.records import ECGBatch, Record
from torchrepol.transforms.base import Amount, Transform, checked_amount
from torchrepol.transforms.samples import in_stored_leads, with_added


class AddNoise(Transform):
    """Add white or recorded noise, independently in each lead.

    III, aVR, aVL and aVF get the noise that follows from that of I and II. Gaps, lead-off and
    padding get none. The beats are unchanged.

    Parameters
    ----------
    rms_uv : float, Tensor or (low, high)
        The RMS of the noise in each lead, in µV.
    noise : Record, optional
        A recording of noise, such as those of the MIT-BIH Noise Stress Test Database. Each lead
        gets a random segment of a random channel. By default the noise is white and Gaussian.
    seed : int, optional
        The seed of the random numbers. Without it, torch's global generator is used.

    Examples
    --------
    >>> batch = ECGBatch.from_tensor(torch.arange(1000.0).sin()[None, None], fs=500, leads=["II"])
    >>> added = AddNoise(rms_uv=50, seed=0)(batch).signal - batch.signal
    >>> round(1000 * added.std().item())
    50
    """

    def __init__(
        self, rms_uv: Amount, *, noise: Record | None = None, seed: int | None = None
    ) -> None:
        super().__init__(seed)
        self.rms_uv = checked_amount("rms_uv", rms_uv, least=0)
        if not isinstance(noise, Record | None):
            raise UsageError(
                f"noise: expected a Record, got {type(noise).__name__}; see tr.read and "
                "Record.from_array"
            )
        self._recorded = None if noise is None else (noise.signal, noise.fs)
        if self._recorded and not self._recorded[0].isfinite().all():
            raise UsageError("noise: expected a recording without gaps, got one with NaN")

    def edit(self, batch: ECGBatch, beats: Beats | None) -> tuple[ECGBatch, Beats | None]:
        rms_mv = self.per_record("rms_uv", batch)[..., None].to(batch.signal) / 1000
        noise = self._drawn(batch).to(batch.signal)
        inside = length_mask(batch.lengths, noise.shape[-1])[:, None]
        noise = masked_centred(noise, inside)
        noise = safe_divide(noise, masked_mean(noise.square(), inside, keepdim=True).sqrt())
        return with_added(batch, in_stored_leads(rms_mv * noise, batch)), beats

    def _drawn(self, batch: ECGBatch) -> Tensor:
        shape, size = (
            (len(batch), len(lead_names.for_analysis(batch.leads))),
            batch.signal.shape[-1],
        )
        if self._recorded is None:
            return torch.randn(*shape, size, generator=self.generator(), device="cpu")
        samples, fs = self._recorded
        position = torch.arange(size, dtype=torch.float64, device=samples.device) * (fs / batch.fs)
        # Interpolation reads up to two samples further.
        span = int((size - 1) * fs / batch.fs) + 3
        if span > samples.shape[-1]:
            raise UsageError(
                f"noise: expected a recording longer than the batch's {size / batch.fs:g} s, got "
                f"{samples.shape[-1] / fs:g} s"
            )
        stretches = samples.unfold(-1, span, 1)
        channel, start = self.uniform(2, *shape, device=samples.device)
        chosen = stretches[(channel * len(samples)).long(), (start * stretches.shape[1]).long()]
        return interpolate(chosen, position)
