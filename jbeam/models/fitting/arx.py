"""ARX models of many orders, from one factorisation: a second opinion that no search can miss."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from jbeam.models.fitting.modal import Modal

# These orders are tried, as far as the record and the limit of states allow.
_LAGS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50, 60, 80)
_MOST_STATES = 160
# Only the end of a longer record is fitted.
_MOST_ROWS = 20_000
# Each coefficient needs this many rows.
_ROWS_A_NUMBER = 8
# No pole lies closer to the unit circle than this.
_LARGEST_RADIUS = 1 - 1e-6


def arx_lags(rows: int, inputs: int, outputs: int) -> list[int]:
    """The orders that so many rows can carry."""
    most = min(rows // (_ROWS_A_NUMBER * (inputs + outputs)), _MOST_STATES // outputs)
    return [lags for lags in _LAGS if lags <= most]


def arx_models(u: np.ndarray, y: np.ndarray, orders: list[int], delay: int) -> Iterator[Modal]:
    """A stable model for each of the rising `orders`. `u` and `y` are (samples, channels)."""
    if not orders:
        return
    u = u[: len(u) - delay][-_MOST_ROWS:]
    y = y[delay:][-_MOST_ROWS:]
    inputs, outputs = u.shape[1], y.shape[1]
    both = np.hstack([y, u])
    longest = orders[-1]
    # The columns are in the order of their lags, so each order's factor is a corner of this one.
    past = (both[longest - lag : len(both) - lag] for lag in range(1, longest + 1))
    triangle = np.asarray(np.linalg.qr(np.hstack([u[longest:], *past, y[longest:]]), "r"))
    for lags in orders:
        size = inputs + lags * (inputs + outputs)
        solution = scipy.linalg.lstsq(triangle[:size, :size], triangle[:size, -outputs:], 1e-12)[0]
        d = solution[:inputs].T
        by_lag = solution[inputs:].reshape(lags, -1, outputs).swapaxes(1, 2)
        from_y, from_u = np.split(by_lag.reshape(lags * outputs, -1), [outputs], axis=1)
        yield _as_modes(from_y, from_u, d, delay)


def _as_modes(from_y: np.ndarray, from_u: np.ndarray, d: np.ndarray, delay: int) -> Modal:
    """Diagonalise an ARX model's observer form, and reflect any unstable pole.

    `from_y` and `from_u` stack the coefficients of the past outputs and inputs, lag under lag.
    """
    states, outputs = from_y.shape
    a = np.hstack([from_y, np.eye(states, states - outputs)])
    poles, vectors = scipy.linalg.eig(a)
    b = scipy.linalg.lstsq(vectors, from_u + from_y @ d)[0].astype(complex)
    # A `Modal` adds the conjugate of every term, which would count a real pole twice.
    c = vectors[:outputs] / np.where(poles.imag, 1, 2)
    radius = np.maximum(np.abs(poles), 1e-12)
    poles *= np.minimum(np.minimum(radius, 1 / radius), _LARGEST_RADIUS) / radius
    upper = poles.imag >= 0
    return Modal(poles[upper], b[upper], c[:, upper].astype(complex), d, delay)
