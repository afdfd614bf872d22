"""The response at one frequency from the lines around it alone, to check a model against."""

from typing import NamedTuple

import numpy as np

from jbeam.models.fitting.lines import Lines

# The ARX model of a narrow band has so many lags.
_LAGS = 4
# A polynomial with so many terms takes up the step between the band's two ends.
_TERMS = 3
# The band is tried with so many lines for each number that is fitted to it.
_LINES_A_NUMBER = (3, 6, 12, 24)


class Estimate(NamedTuple):
    """Both are (bands, outputs, inputs). They leave out the delay that the lines were given."""

    response: np.ndarray
    deviation: np.ndarray


def local_response(lines: Lines, angle: float) -> Estimate:
    """Spread a narrow band over the whole unit circle, and fit an ARX model to it.

    That shares neither the poles nor the noise model of the whole fit. Like any ARX model of
    enough lags, it is little bent by ambient motion or by feedback.
    """
    drives = np.vstack([lines.u, lines.starts])
    numbers = _LAGS + (_LAGS + _TERMS) * len(drives)
    offsets = np.angle(lines.z) - angle
    nearest = np.argsort(np.abs(offsets))
    sizes = {min(numbers * factor, len(nearest)) for factor in _LINES_A_NUMBER}
    bands = [nearest[:size] for size in sorted(sizes) if size > numbers]
    shape = len(bands), len(lines.y), len(lines.u)
    estimate = Estimate(np.zeros(shape, complex), np.zeros(shape))
    for band, near in enumerate(bands):
        places = offsets[near] / np.ptp(offsets[near])
        lags = np.exp(-2j * np.pi * np.outer(np.arange(1, _LAGS + 1), places))
        basis = np.vstack([lags, places ** np.arange(_TERMS)[:, None]])
        forced = (drives[:, None, near] * basis).reshape(-1, len(near))
        # At the middle of the band, each lag and the polynomial's first term are one.
        sums = np.kron(np.eye(len(lines.u), len(drives)), np.arange(len(basis)) <= _LAGS)
        for output, y in enumerate(lines.y[:, near]):
            values, errors = _regressed(np.vstack([forced, -lags * y]).T, y)
            denominator = 1 + values[-_LAGS:].sum()
            response = sums @ values[:-_LAGS] / denominator
            moves = sums @ errors[:-_LAGS] - np.outer(response, errors[-_LAGS:].sum(axis=0))
            estimate.response[band, output] = response
            estimate.deviation[band, output] = np.linalg.norm(moves / denominator, axis=1)
    return estimate


def _regressed(columns: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares: the coefficients, and how far the noise of each line moves them."""
    sizes = np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
    inverse = np.linalg.pinv(columns / sizes, 1e-12) / sizes[:, None]
    values = inverse @ y
    noise = np.linalg.norm(y - columns @ values) / np.sqrt(len(y) - len(values))
    return values, noise * inverse
