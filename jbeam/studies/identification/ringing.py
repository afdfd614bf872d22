"""The poles of a model that ring, and the sample rate that they need."""

import numpy as np

from jbeam.models.fitting.modal import Modal

# A pole with a lower damping ratio than this counts as a mode.
RINGING = 0.2
# A controller needs this many samples in each period of a mode.
_RATE_A_MODE = 2.5
# It needs this many in each period of a tone.
_RATE_A_TONE = 6.0


def ringing_modes(model: Modal) -> np.ndarray:
    """Give the logarithms of the lightly damped poles."""
    rates = np.log(model.poles[model.poles.imag != 0])
    return rates[-rates.real < RINGING * np.abs(rates)]


def spare_rate(model: Modal, tones: np.ndarray) -> int:
    """Find how many times slower the modes and the `tones`, in radians a sample, could be sampled.

    A model without a ringing mode does not show what rate it needs, and so has none to spare.
    """
    modes = np.abs(ringing_modes(model))
    if not len(modes):
        return 1
    needs = [*_RATE_A_MODE * modes, *_RATE_A_TONE * tones]
    return max(int(2 * np.pi / max(needs)), 1)
