"""Time records of one rig, and a model's simulation of them."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jbeam.models.fitting import spectra
from jbeam.models.fitting.modal import Modal, rates_of

# A starting state is fitted to at most so many rows, and to no fewer unless the record is shorter.
_MOST_START_ROWS = 20_000
_FEWEST_START_ROWS = 100


class Records(NamedTuple):
    """Separate records, laid end to end. The signals are (samples, channels)."""

    u: np.ndarray
    y: np.ndarray
    joints: np.ndarray
    """The first row of each record after the first."""

    def first(self, rows: int | None) -> "Records":
        """The first so many rows, without a stub of the record that they end in."""
        rows = len(self.u) if rows is None else self.cut_near(rows)
        return Records(self.u[:rows], self.y[:rows], self.joints[self.joints < rows])

    def cut_near(self, row: int) -> int:
        """That row, or the start of its record if that is too close to leave a record between."""
        close = self.joints[(self.joints <= row) & (self.joints > row - _FEWEST_START_ROWS)]
        return int(close[0]) if len(close) else row

    def spans(self) -> list[slice]:
        """The rows of each record."""
        edges = [0, *self.joints, len(self.u)]
        return [slice(first, last) for first, last in itertools.pairwise(edges)]

    def simulate(self, model: Modal, seen: int | None = None) -> np.ndarray:
        """The model's outputs, with each record's own starting state and offset.

        Those are fitted to the rows before `seen`, or to all rows of a record that starts later.
        """
        parts = []
        for span in self.spans():
            forced = model.simulate(self.u[span])
            known = seen - span.start if seen and seen > span.start else len(forced)
            error = (self.y[span] - forced)[: min(known, _MOST_START_ROWS)]
            parts.append(forced + _free_motion(model, error, len(forced)))
        return np.vstack(parts)

    def without_tones(self, model: Modal, angles: np.ndarray) -> "Records":
        """Take tones that the model does not explain out of the outputs of each record."""
        error = self.y - self.simulate(model)
        y = self.y.copy()
        for span in self.spans():
            y[span] = spectra.without_tones(y[span], angles, spectra.phasors(error[span], angles))
        return self._replace(y=y)


def _free_motion(model: Modal, error: np.ndarray, rows: int) -> np.ndarray:
    """The offset and the ringing of the model's poles that best explain the start of a record."""
    # Until the delay has passed, the outputs follow inputs from before the record.
    first = min(model.delay, len(error) // 2)
    motion = np.zeros((rows, error.shape[1]))
    motion[:first] = error[:first]
    rates = rates_of(model.poles)
    decays = np.exp(np.arange(len(error) - first)[:, None] * rates)
    basis = np.column_stack([decays.real, decays.imag, np.ones(len(decays))])
    sizes = scipy.linalg.lstsq(basis, error[first:], 1e-10, lapack_driver="gelsy")[0]
    motion[first:] = sizes[-1]
    for rate, cosine, sine in zip(rates, *np.split(sizes[:-1], 2), strict=True):
        # Thirty time constants leave nothing that a double would show.
        steps = np.arange(min(rows - first, int(-30 / rate.real) + 1))
        motion[first:][: len(steps)] += np.outer(np.exp(rate * steps), cosine - 1j * sine).real
    return motion
