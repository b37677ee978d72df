"""The kernels of `forward`, against NumPy, SciPy and their torch definitions."""

import math

import numpy as np
import pytest
import torch
from scipy.linalg import polar
from torch.testing import assert_close

from tests.battery.watching import watch
from torchrepol.delineation.reference_line import hump_bounds
from torchrepol.ops import cells, kernels, masked_smooth_median
from torchrepol.ops.kernels import choice, cpu_forward, forward, trial
from torchrepol.ops.order import ranked
from torchrepol.ops.rotation import alternate
from torchrepol.ops.smooth_median import smooth_median_of_rows

each_op = pytest.mark.parametrize("op", forward.OPS, ids=lambda op: op.name)


@pytest.mark.usefixtures("by_kernel_or_torch")
@pytest.mark.parametrize("size", [1, 8, 12])
def test_one_round_gives_scipys_polar_factor(size):
    cross = trial.noise((11, size, size), torch.float64)
    scale, rotation = alternate(torch.full((11, size), 2.0).double(), cross, 1)
    expected = torch.from_numpy(np.stack([polar(each)[0] for each in cross.numpy()]))
    assert_close(rotation, expected, atol=1e-3, rtol=0)
    assert_close(scale, (cross * rotation).sum(-1) / 2)


def test_rotations_of_dependent_flat_and_invalid_leads():
    x, z = trial.noise((2, 4, 8, 50), torch.float64)
    x, z = (torch.cat([each, each[:, :4] - each[:, 4:]], 1) for each in (x, x + z / 5))
    x[1, 3], x[2], x[3, 0, 0] = 0, 0, math.nan
    arguments = x.square().sum(-1), x @ z.mT, 10
    for got, expected in zip(alternate(*arguments), alternate.definition(*arguments), strict=True):
        assert_close(got[:3], expected[:3], atol=1e-6, rtol=0)
        assert got[3].isnan().any()


@pytest.mark.usefixtures("by_kernel_or_torch")
@pytest.mark.parametrize("of_steps", [False, True])
@pytest.mark.parametrize("size", [8, 20])
def test_extremes_are_numpys(size, of_steps):
    signal = trial.noise((2, 3, 7 * size + 9), torch.float32)[..., 3:]
    signal[0, 0, size], signal[0, 1, 3], signal[1, 0, 1:3] = math.nan, math.inf, -math.inf
    signal[1, 0, 5] = math.inf
    values = (signal.diff() if of_steps else signal).numpy()[..., : 7 * size]
    values = values.reshape(2, 3, 7, size)
    low, high = cells.extremes(signal, size=size, of_steps=of_steps)
    np.testing.assert_array_equal(low, values.min(-1))
    np.testing.assert_array_equal(high, values.max(-1))


@pytest.mark.parametrize("dtype", trial.TOLERANCES)
@pytest.mark.parametrize("width", [3, 16, 37])
def test_smooth_medians_of_masked_constant_and_invalid_rows(width, dtype):
    rows, mask = trial.noise((5, 7, width), dtype), torch.ones(5, 7, dtype=torch.bool)
    mask[0], mask[1, 1:], mask[2, 3] = False, False, False
    rows[2, 3], rows[3], rows[4, 2, 1] = math.nan, 0.25, math.nan
    expected = masked_smooth_median(rows.requires_grad_().mT, mask[:, None])
    assert_close(median := smooth_median_of_rows(rows, mask), expected, equal_nan=True)
    grad = trial.noise(median.shape, dtype)
    (got,), (wanted,) = (torch.autograd.grad(each, rows, grad) for each in (median, expected))
    assert_close(got[:4], wanted[:4])
    assert got[4].isnan().any(0).tolist() == [column == 1 for column in range(width)]


def test_the_smooth_medians_gradient_has_a_kernel_and_a_gradient():
    rows = trial.noise((2, 5, 3), torch.float64).requires_grad_()
    mask = rows.detach()[..., 0] > -1
    assert torch.autograd.gradcheck(smooth_median_of_rows, (rows, mask), check_batched_grad=True)
    assert torch.autograd.gradgradcheck(smooth_median_of_rows, (rows, mask))
    with watch() as seen:
        smooth_median_of_rows(rows, mask).sum().backward()
    assert seen.ops["smooth_median_gradient"] == 1


@pytest.mark.parametrize("function", [cpu_forward.ranked, ranked.definition])
@pytest.mark.parametrize("dtype", trial.TOLERANCES)
@pytest.mark.parametrize("size", [1, 7, 16, 65, 1000])
def test_ranks_are_numpys_with_ties_infinities_and_nan(size, dtype, function):
    x = trial.noise((7, size), dtype)
    x[0], x[1], x[2], x[3] = math.nan, 2, x[2].round(), x[3].sort().values
    x[4, ::2], x[5, ::3], x[5, 1::3] = math.nan, math.inf, -math.inf
    ranks = torch.arange(size).flip(0).expand(7, -1)
    np.testing.assert_array_equal(function(x, ranks), np.sort(x.numpy())[:, ::-1])


@pytest.mark.parametrize("size", [3, 9, 80])
def test_bounds_of_rough_flat_and_invalid_humps(size):
    waves = trial.noise((200, size), torch.float64).cumsum(-1)
    waves[0], waves[1], waves[2, 1], waves[3, 1] = 0, torch.arange(size), math.nan, math.inf
    got = hump_bounds(waves, 4, 0.25)
    assert_close(got, hump_bounds.definition(waves, 4, 0.25), equal_nan=True)
    assert got[0].isnan().tolist() == [True] * 4 + [False] * 196


@each_op
def test_the_kernel_gives_values_and_a_gradient_can_be_had(op):
    first, *others = op.example(2)
    with watch() as seen:
        op(first, *others)
    assert seen.ops == {op.name: 1}
    assert not kernels.why_unavailable(first.device)
    assert op(first.clone().requires_grad_(), *others)[0].requires_grad
    registered = getattr(torch.ops.torchrepol, op.name)
    torch.library.opcheck(registered, (first, *others), test_utils=("test_schema",))


@each_op
def test_a_wrong_kernel_is_never_used(op, monkeypatch, caplog):
    monkeypatch.setattr(choice, "_proved", set())
    monkeypatch.setattr(choice, "_failures", {})
    right, arguments = getattr(cpu_forward, op.name), op.example(2)
    monkeypatch.setattr(cpu_forward, op.name, lambda first, *rest: right(first.flip(0), *rest))
    assert_close(op(*arguments), op.definition(*arguments), atol=0, rtol=0)
    assert "differs from torch's" in caplog.text
