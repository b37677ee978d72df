"""Cutting windows out of signals, at whole or fractional samples."""

import torch
from torch import Tensor

from torchrepol.ops.constants import constant, counting
from torchrepol.ops.precision import precise

# From this size on, copying a window whole beats gathering its samples.
_LONG_WINDOW = 32


def cut(
    signal: Tensor, start: Tensor, *, size: int, step: int = 1, lengths: Tensor | None = None
) -> Tensor:
    """Windows `(..., window, lead, size)` of `(..., lead, time)`, from integer `(..., window)`.

    Samples beyond either end repeat the end, which is each signal's own if `lengths` `(...)` is
    given. The gradient reaches the signal.
    """
    # Copying needs the ends repeated first, and its gradient would be `size` times the signal.
    dense = step == 1 and size >= _LONG_WINDOW and 3 * size * start.shape[-1] > signal.shape[-1]
    if dense and lengths is None and signal.numel() and not _has_gradient(signal):
        return _copied(signal, start, size).transpose(-3, -2)
    last = signal.shape[-1] - 1 if lengths is None else (lengths - 1)[..., None, None]
    index = _samples(start, last, size, step).flatten(-2)
    return at_samples(signal, index).unflatten(-1, (start.shape[-1], size)).transpose(-3, -2)


def cut_from(
    signal: Tensor, record: Tensor, start: Tensor, *, size: int, lengths: Tensor | None = None
) -> Tensor:
    """Windows `(..., lead, size)` of `(record, lead, time)`, each from its own `record` `(...)`.

    They must lie within the signal, unless `lengths` `(record,)` gives ends to repeat.
    """
    if lengths is None and not _has_gradient(signal):
        return signal.unfold(-1, size, 1)[record, :, start]
    last = signal.shape[-1] - 1 if lengths is None else lengths[record, None] - 1
    return signal[record[..., None], :, _samples(start, last, size, 1)].mT


def cut_flat(flat: Tensor, start: Tensor, *, size: int) -> Tensor:
    """Windows `(..., size)` that lie inside a flat tensor; many times faster than a gather."""
    # The gradient of the unfolded tensor would be `size` times as large as the flat one.
    if _has_gradient(flat):
        index = start[..., None] + counting(size, device=start.device)
        return flat.gather(0, index.flatten()).view(index.shape)
    return flat.unfold(0, size, 1).index_select(0, start.flatten()).view(*start.shape, size)


def at_samples(signal: Tensor, index: Tensor) -> Tensor:
    """`(..., lead, time)` at the whole samples `(..., n)`, which are the same in every lead."""
    return signal.gather(-1, index[..., None, :].expand(*signal.shape[:-1], -1))


@precise("signal")
def cut_fractional(signal: Tensor, start: Tensor, *, size: int) -> Tensor:
    """Cut windows that may start between samples, by cubic interpolation.

    Parameters
    ----------
    signal : Tensor, shape (..., lead, time)
        The signal. Its first and last samples are repeated beyond its ends.
    start : Tensor, shape (..., window)
        The start of each window, in samples. NaN counts as 0.
    size : int
        The number of samples in a window.

    Returns
    -------
    Tensor, shape (..., window, lead, size)
        The windows, differentiable with respect to `signal` and `start`.
    """
    whole, weights = _cubic(start, signal.dtype)
    windows, weights = cut(signal, whole - 1, size=size + 3), weights[..., None, None]
    result = windows[..., :size] * weights[0]
    for tap in (1, 2, 3):
        result.addcmul_(windows[..., tap : tap + size], weights[tap])
    return result


@precise("signal")
def interpolate(signal: Tensor, position: Tensor) -> Tensor:
    """Evaluate a signal between its samples, by cubic Lagrange interpolation.

    Parameters
    ----------
    signal : Tensor, shape (..., time)
        The signal. Its first and last samples are repeated beyond its ends.
    position : Tensor, shape (..., point)
        The positions, in samples. NaN counts as 0. The leading dimensions broadcast with those of
        `signal`.

    Returns
    -------
    Tensor, shape (..., point)
        The values, differentiable with respect to `signal` and `position`.
    """
    batch = batch_shape(signal, position)
    whole, weights = _cubic(position, signal.dtype)
    index = whole[..., None, :] + counting(-1, 3, device=whole.device)[:, None]
    index = index.clamp(0, signal.shape[-1] - 1).flatten(-2).expand(*batch, -1)
    taps = signal.expand(*batch, -1).gather(-1, index).view(*batch, 4, position.shape[-1])
    return (taps * weights.movedim(0, -2)).sum(-2)


def between(wave: Tensor, first: Tensor, last: Tensor, *, points: int = 64) -> Tensor:
    """`(..., record, lead, points)`, evenly between the fractional samples `(..., record)`."""
    shares = (torch.arange(points, dtype=first.dtype, device=first.device) + 0.5) / points
    return interpolate(wave, torch.lerp(first[..., None, None], last[..., None, None], shares))


def sums_between(x: Tensor, first: Tensor, stop: Tensor) -> Tensor:
    """`(..., span)`: the sums of `(..., time)` from the samples `first` to those before `stop`."""
    total = torch.nn.functional.pad(x, (1, 0)).cumsum_(-1)
    early, late = (total.gather(-1, at.expand(*x.shape[:-1], -1)) for at in (first, stop))
    return late - early


def batch_shape(first: Tensor, second: Tensor) -> torch.Size:
    """The broadcast of all but the last dimensions. `torch.broadcast_shapes` would load SymPy."""
    return torch.broadcast_tensors(first[..., :0], second[..., :0])[0].shape[:-1]


def _has_gradient(signal: Tensor) -> bool:
    return signal.requires_grad and torch.is_grad_enabled()


def _samples(start: Tensor, last: Tensor | int, size: int, step: int) -> Tensor:
    index = start[..., None] + counting(0, size * step, step, device=start.device)
    return index.clamp_(0, last) if isinstance(last, int) else index.clamp_(max=last).clamp_(min=0)


def _copied(signal: Tensor, start: Tensor, size: int) -> Tensor:
    """`(..., lead, window, size)`."""
    rows, n_samples = signal.shape[:-1], signal.shape[-1]
    head, tail = (end.expand(*rows, size) for end in (signal[..., :1], signal[..., -1:]))
    flat = torch.cat([head, signal, tail], -1).flatten()
    origins = torch.arange(size, len(flat), n_samples + 2 * size, device=signal.device)
    first = origins.view(*rows, 1) + start.clamp(-size, n_samples)[..., None, :]
    return cut_flat(flat, first, size=size)


def _cubic(position: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The sample at or before each position, and `(4, ...)` weights from the one before that."""
    position = position.nan_to_num(0.0, 0.0, 0.0)
    whole = position.detach().floor()
    x = (position - whole).to(dtype)
    weights, *lower = _lagrange(dtype, x.device).view(4, 4, *[1] * x.ndim)
    for coefficient in lower:
        weights = torch.addcmul(coefficient, weights, x)
    return whole.long(), weights


@constant
def _lagrange(dtype: torch.dtype, device: torch.device) -> Tensor:
    """`(power, node)`: the polynomials of the samples at −1, 0, 1 and 2, highest power first."""
    powers = torch.arange(4, dtype=torch.float64, device=device)
    inverse = torch.linalg.inv_ex((powers[:, None] - 1) ** (3 - powers)).inverse
    return ((6 * inverse).round() / 6).to(dtype).contiguous()
