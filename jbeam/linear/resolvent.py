"""Poles and frequency responses of block-diagonal models, in NumPy.

As in `LinearPlant`, `a` is (size, size, blocks), `b` is (inputs, size, blocks) and `c` is
(outputs, size, blocks).
"""

import math
from collections.abc import Callable

import numpy as np

_VALUES_AT_ONCE = 2_000_000
# Row by row, a large back substitution would wait for memory, and not for arithmetic.
_ROWS_AT_ONCE = 32

OfPoints = Callable[[np.ndarray], np.ndarray]


def response(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> OfPoints:
    """C (s I − A)⁻¹ B as a function of complex points s, laid out (points, outputs, inputs)."""
    states = _resolvent(a, b)

    def at(points: np.ndarray) -> np.ndarray:
        parts = np.array_split(points, math.ceil(len(points) * b.size / _VALUES_AT_ONCE) or 1)
        return np.concatenate([np.einsum("oib,pvib->pov", c, states(some)) for some in parts])

    return at


def resolve(a: np.ndarray, b: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(s I − A)⁻¹ B at each complex point s, laid out (points, inputs, size, blocks)."""
    return _resolvent(a, b)(points)


def _resolvent(a: np.ndarray, b: np.ndarray) -> OfPoints:
    size, _, blocks = a.shape

    def blockwise(points: np.ndarray) -> np.ndarray:
        shifted = points[:, None, None, None] * np.eye(size) - a.transpose(2, 0, 1)
        return np.linalg.solve(shifted, b.T[None]).transpose(0, 3, 2, 1)

    if blocks > 1:
        return blockwise
    import scipy.linalg

    # One Schur form leaves a back substitution, which takes all the points at once.
    balanced, (scale, _) = scipy.linalg.matrix_balance(a[..., 0], permute=False, separate=True)
    triangle, basis = scipy.linalg.rsf2csf(*scipy.linalg.schur(balanced))
    forcing = (b[..., 0] / scale) @ basis.conj()
    to_states = basis.T * scale

    def dense(points: np.ndarray) -> np.ndarray:
        x = np.tile(forcing.T, len(points))
        shifts = np.repeat(points, len(b))
        for end in range(size, 0, -_ROWS_AT_ONCE):
            start = max(end - _ROWS_AT_ONCE, 0)
            x[start:end] += triangle[start:end, end:] @ x[end:]
            for i in reversed(range(start, end)):
                x[i] += triangle[i, i + 1 : end] @ x[i + 1 : end]
                x[i] /= shifts - triangle[i, i]
        return (x.T @ to_states).reshape(len(points), len(b), size, 1)

    return dense


def through_lines(gains: np.ndarray, taps: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Connect delay lines to a discrete system's response.

    Args:
        gains: Laid out (points, outputs, inputs). The last outputs feed the lines, and the last
            inputs are what the lines give out.
        taps: The lines' pulse responses (feeds, lines, lags), from one sample after the pulse.
        points: Of the z-plane.

    Returns:
        The response from the other inputs to the other outputs, in the same layout.
    """
    feeds, lines, _ = taps.shape
    line_gains = (np.polynomial.polynomial.polyval(1 / points, taps.T) / points).transpose(2, 0, 1)
    to_outputs, to_feeds = np.split(gains, [-feeds], axis=1)
    from_inputs, from_lines = np.split(line_gains @ to_feeds, [-lines], axis=2)
    given_out = np.linalg.solve(np.eye(lines) - from_lines, from_inputs)
    return to_outputs[..., :-lines] + to_outputs[..., -lines:] @ given_out


def block_poles(a: np.ndarray) -> np.ndarray:
    """The eigenvalues (blocks, size). Transposed, a cascade's block would lose their accuracy."""
    return np.linalg.eigvals(a.transpose(2, 0, 1))


def continuous_poles(poles: np.ndarray, sample_time: float | None) -> np.ndarray:
    """The poles in the s-plane. A discrete pole at 0, a pure delay, goes far to the left."""
    if sample_time is None:
        return poles
    return np.log(np.where(poles == 0, np.finfo(float).tiny, poles) + 0j) / sample_time
