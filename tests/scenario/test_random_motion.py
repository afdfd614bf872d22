"""A disturbance's random part, and its bands."""

import jax
import numpy as np
import pytest
from scipy import signal

import jbeam
from jbeam.blocks.disturbances import BandedNoise, NoisyTones
from jbeam.blocks.machine import Retimed
from jbeam.compiler.precision import float64
from jbeam.scenario.random_motion import banded_noise

STEP = 0.002


def test_each_band_has_its_share_and_nothing_lies_between():
    hertz, power = signal.periodogram(banded_noise([[10, 30, 3], [100, 250, 4]], STEP), 1 / STEP)
    shares = np.histogram(hertz, [0, 9.9, 30.1, 99.9, 250], weights=power * hertz[1])[0]
    np.testing.assert_allclose(shares, [0, 9 / 25, 0, 16 / 25], atol=1e-9)


def played(block, seed=0):
    """The disturbance at the start of its first samples."""
    state, values = block.init(STEP, jax.random.key(seed)), []
    for k in jax.numpy.arange(4):
        state, w = block.step(state, k)
        values.append(block.generator(STEP).read @ w)
    return np.array(values)


@pytest.mark.slow
@float64()
def test_tones_keep_their_random_part_when_their_speed_changes():
    motion = np.arange(1000.0)
    noise = played(BandedNoise(np.array(0.01), motion))
    np.testing.assert_allclose(np.diff(noise), 0.01, atol=1e-5)
    assert played(BandedNoise(np.array(0.01), motion), seed=1)[0] != noise[0]
    tones = NoisyTones(np.array([20.0]), np.ones(1), np.zeros(1), np.array(0.01), motion)
    angles = 2 * np.pi * 20 * STEP * np.arange(4)
    np.testing.assert_allclose(played(tones), np.sin(angles) + noise, atol=1e-4)
    faster = Retimed(tones, np.array([[0.0, 2.0], [1.0, 2.0]]))
    np.testing.assert_allclose(played(faster), np.sin(2 * angles) + noise, atol=1e-4)


@pytest.mark.parametrize(
    ("bands", "words"),
    [([[30, 10, 1]], "must rise"), ([[10, 30, 0]], "needs a size"), ([[10, 900, 1]], "Nyquist")],
)
def test_bad_bands_are_refused(bands, words):
    with pytest.raises(jbeam.InputError, match=words):
        jbeam.load("displacement", {"disturbance.rms": 1, "disturbance.bands": bands})
