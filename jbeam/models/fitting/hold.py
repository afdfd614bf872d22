"""A continuous frequency response, as a controller that holds its command would measure it."""

import numpy as np

from jbeam.models.fitting.modal import Modal

# From this damping ratio a pole has no peak that sampling could fold.
_DAMPED = 0.5


def warp(angles: np.ndarray) -> np.ndarray:
    """Where the bilinear map z = (1 + s/2) / (1 − s/2) puts frequencies in radians a sample.

    A continuous system is exactly a discrete one of the same order at those angles.
    """
    return 2 * np.arctan(angles / 2)


def unwarped(poles: np.ndarray) -> np.ndarray:
    """The continuous poles, in radians a sample, that a fit at warped angles stands for."""
    return 2 * (poles - 1) / (poles + 1)


def held(angles: np.ndarray, response: np.ndarray, warped: Modal) -> np.ndarray:
    """Add the hold to a continuous response, and the aliases that sampling folds onto it.

    Args:
        angles: Of the lines, in radians a sample.
        response: (lines, outputs, inputs).
        warped: Its fit at `warp(angles)`, which tells what lies beyond the lines.

    Returns:
        The sampled response, with the measurement's own errors still in it.
    """
    s = 1j * angles[:, None]
    z = np.exp(1j * angles)[:, None]
    hold = (1 - 1 / z) / s
    # The fit is mapped back to the poles, residues and feedthrough of a continuous system.
    rates = unwarped(warped.poles)
    residues = warped.residues() / (1 + warped.poles[:, None, None])
    feedthrough = warped.d - 2 * residues.sum(axis=0).real
    residues = 4 * residues / (1 + warped.poles[:, None, None])
    # A ringing pole beyond the Nyquist frequency only stands in for a smooth rest, so its aliases
    # would be invented.
    is_slow = np.abs(rates) < np.pi
    is_known = is_slow | (-rates.real > _DAMPED * np.abs(rates))
    # A fast pole acts a sample late, and so must a feedthrough that may only be there to cancel it.
    sampled_feedthrough: np.ndarray | int
    if is_slow.all():
        sampled_feedthrough = 1
    elif is_known.all():
        sampled_feedthrough = 1 / z
    else:
        sampled_feedthrough = hold
    aliases = (sampled_feedthrough - hold)[..., None] * feedthrough
    rates, residues = rates[is_known], residues[is_known]
    for rate, residue in ((rates, residues), (rates.conj(), residues.conj())):
        sampled = np.expm1(rate) / rate / (z - np.exp(rate))
        aliases = aliases + np.tensordot(sampled - hold / (s - rate), residue, 1)
    return hold[..., None] * response + aliases * z[..., None] ** -warped.delay
