"""Finds the modes of a state matrix, so that each can be moved on its own."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jbeam.blocks.events import RingingPoles
from jbeam.linear.resolvent import continuous_poles

_MODE_DAMPING = 0.5
"""A pole with a larger damping ratio is a delay or a filter, and not a mode."""

_DEFECTIVE = 1e-9
"""A pole whose left and right eigenvectors overlap less is repeated, and cannot move alone."""


class Mode(NamedTuple):
    """A pole with a positive frequency. `outer(shape, dual)` projects a state on it.

    Attributes:
        pole: The eigenvalue.
        rate: The same in continuous time, in 1/s.
        shape: The right eigenvector.
        dual: The left one, scaled so that its product with `shape` is 1.
    """

    pole: complex
    rate: complex
    shape: np.ndarray
    dual: np.ndarray


def ringing_modes(matrix: np.ndarray, sample_time: float | None) -> Iterator[Mode]:
    """Pick the poles that ring from those of a matrix.

    Args:
        matrix: One block of a plant's A.
        sample_time: In seconds, or None if the plant is continuous.

    Yields:
        One of each conjugate pair.
    """
    poles, lefts, rights = scipy.linalg.eig(matrix, left=True)
    rates = continuous_poles(poles, sample_time)
    for pole, rate, left, right in zip(poles, rates, lefts.T, rights.T, strict=True):
        overlap = np.vdot(left, right)
        rings = pole.imag > 0 and -rate.real < _MODE_DAMPING * abs(rate)
        if rings and abs(overlap) > _DEFECTIVE:
            yield Mode(pole, rate, right, left.conj() / overlap)


def ringing_poles(blocks: np.ndarray, sample_time: float) -> RingingPoles:
    """Gather the modes of a discrete plant in arrays.

    Args:
        blocks: Its A, with the blocks along the last axis.
        sample_time: In seconds.

    Returns:
        Room for as many modes as each block could have.
    """
    size, _, count = blocks.shape
    room = size // 2
    exponents = np.zeros((room, count), complex)
    shapes = np.zeros((size, room, count), complex)
    duals = np.zeros((room, size, count), complex)
    for block in range(count):
        for place, mode in enumerate(ringing_modes(blocks[..., block], sample_time)):
            exponents[place, block] = mode.rate * sample_time
            shapes[:, place, block] = mode.shape
            duals[place, :, block] = mode.dual
    return RingingPoles(exponents, shapes, duals)  # type: ignore[arg-type]
