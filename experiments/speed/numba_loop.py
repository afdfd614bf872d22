"""The displacement case as a compiled loop: the benchmark's unit of time."""

import numba
import numpy as np

from experiments.speed.beam import Sampled
from experiments.speed.numpy_peers import Settings

_compiled = numba.njit(fastmath=True, nogil=True)


@_compiled
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@_compiled
def _learn(
    theta: np.ndarray,
    covariance: np.ndarray,
    gain: np.ndarray,
    row: np.ndarray,
    offset: float,
    weight: float,
) -> None:
    """One step of recursive least squares, in place. `gain` is work space."""
    np.dot(covariance, row, gain)
    scale = weight / (1 + weight * _dot(gain, row))
    residual = offset + _dot(theta, row)
    for i in range(len(theta)):
        scaled = scale * gain[i]
        theta[i] -= scaled * residual
        for j in range(len(theta)):
            covariance[i, j] -= scaled * gain[j]


@_compiled
def peak(plant: Sampled, s: Settings) -> float:
    """The peak displacement in the last window, between samples too."""
    size = 2 * s.order
    x, moved = plant.initial.copy(), np.empty_like(plant.initial)
    theta, gain, covariance = np.zeros(size), np.zeros(size), s.covariance * np.eye(size)
    latest, previous = np.zeros(size + 2), np.zeros(size + 2)
    # (u, z) of every sample, newest first, so that a regressor is a slice and is never shifted.
    signals = np.zeros(2 * (s.steps + s.order))
    largest = 0.0
    for k in range(s.steps):
        now = 2 * (s.steps - 1 - k)
        error, applied = -s.gain * _dot(plant.between[0], x), 0.0
        if k >= s.start:
            regressor = signals[now + 2 : now + 2 + size]
            applied = min(max(_dot(regressor, theta), -s.limit), s.limit)
            if k >= s.start + s.lag:
                past = signals[now + 2 * s.lag :]
                for i in range(size + 2):
                    previous[i] = s.sign * past[i] - s.a1 * latest[i] - s.a2 * previous[i]
                latest, previous = previous, latest
            _learn(theta, covariance, gain, latest[2:], error - latest[0], 1.0)
            _learn(theta, covariance, gain, regressor, 0.0, s.weight)
        signals[now], signals[now + 1], x[-1] = applied, error, applied
        if k >= s.steps - s.window:
            for row in plant.between:
                largest = max(largest, abs(_dot(row, x)))
        np.dot(plant.transition, x, moved)
        x, moved = moved, x
    return largest
