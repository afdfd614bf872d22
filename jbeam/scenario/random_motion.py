"""Noise with the spectrum that a scenario's bands give."""

import numpy as np

# The noise repeats after this many samples, which is far more than a controller remembers.
PERIOD = 2**16


def banded_noise(bands: list[list[float]], sample_time: float) -> np.ndarray:
    """Make one period of noise with an RMS of 1.

    Args:
        bands: Rows of [from, to, size]. The frequencies are in hertz, and the sizes are each
            band's RMS in any unit.
        sample_time: In seconds.

    Returns:
        The samples. Only their phases are random, so each band has exactly its share.
    """
    lines = np.arange(PERIOD // 2 + 1)
    power = np.zeros(len(lines))
    largest = max(size for *_, size in bands)
    for low, high, size in bands:
        # A band has at least one line, and never that at zero or at the Nyquist frequency.
        first, last = np.clip(np.round(np.array([low, high]) * sample_time * PERIOD), 1, lines[-2])
        inside = (lines >= first) & (lines < max(last, first + 1))
        power[inside] += (size / largest) ** 2 / inside.sum()
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, len(lines))
    samples = np.fft.irfft(np.sqrt(power) * np.exp(1j * phases))
    return samples / samples.std()
