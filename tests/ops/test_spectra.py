import numpy as np
import pytest
import torch
from scipy import signal

from torchrepol import UsageError
from torchrepol.ops import spectra


def test_power_is_the_periodogram():
    x = np.random.default_rng(0).normal(size=(2, 101))
    _, expected = signal.periodogram(x, detrend=False, return_onesided=False)
    np.testing.assert_allclose(spectra.power_spectrum(torch.tensor(x)), 101 * expected[:, :51])


def test_two_tones_and_an_offset_give_known_steps():
    phase = 2 * torch.pi * torch.arange(1000, dtype=torch.float64) / 100
    x = 7 + 2 * (3 * phase).sin() + (20 * phase).cos()
    curve = spectra.energy_curve(spectra.power_spectrum(x))
    assert curve[[29, 30, 199, 200]].tolist() == pytest.approx([0, 80, 80, 100], abs=1e-9)
    assert spectra.band_area(curve, low_hz=2, high_hz=5, step_hz=0.1) == pytest.approx(21 * 8)
    assert spectra.frequency_reaching(curve, level=99, step_hz=0.1) == pytest.approx(19.995)


def test_silence_has_a_finite_gradient():
    x = torch.zeros(64, requires_grad=True)
    curve = spectra.energy_curve(spectra.power_spectrum(x))
    spectra.frequency_reaching(curve, level=99, step_hz=1).backward()
    assert x.grad.isfinite().all()


def test_a_band_beyond_the_curve_is_refused():
    with pytest.raises(UsageError, match="high_hz"):
        spectra.band_area(torch.ones(10), low_hz=2, high_hz=50, step_hz=1)


@pytest.mark.parametrize(("size", "bins"), [(8, 3), (8, 5), (9, 5), (2, 2)])
def test_the_low_spectrum_has_the_derivatives_of_the_fft(size, bins):
    x = torch.linspace(-1, 2, 2 * size, dtype=torch.float64).view(2, size).requires_grad_()
    np.testing.assert_allclose(
        spectra.low_spectrum(x, bins).detach(), np.fft.rfft(x.detach())[:, :bins], atol=1e-12
    )
    assert torch.autograd.gradcheck(spectra.low_spectrum, (x, bins))
    assert torch.autograd.gradgradcheck(spectra.low_spectrum, (x, bins))
