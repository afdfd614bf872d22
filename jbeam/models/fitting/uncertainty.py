"""How far a model would move if the measurement were repeated."""

from typing import NamedTuple

import numpy as np

from jbeam.models.fitting import regression
from jbeam.models.fitting.modal import Modal
from jbeam.models.fitting.regression import Problem, Solution

# So many standard deviations hold 95% of a Gaussian error.
_COVERAGE = 1.96
# The noise at a resonance is known from few lines only, so a mode takes Student's factor for 14.
_MODE_COVERAGE = 2.14
# With this many draws, a standard deviation is itself good to 5%.
_DRAWS = 200
_DRAWS_AT_ONCE = 50
# Each line borrows its error from one that is at most this many lines away.
_NEIGHBOURS = 16
# A draw moves the model by only this share of its error, so that the move is linear.
_NUDGE = 1e-4


class Spread(NamedTuple):
    """A model, and copies of it that fresh noise has nudged. Each half-width holds 95%."""

    model: Modal
    nudged: list[Modal]

    def scaled(self, inputs: np.ndarray, outputs: np.ndarray) -> "Spread":
        """The spread for signals that are this many times as large."""
        nudged = [one.scaled(inputs, outputs) for one in self.nudged]
        return Spread(self.model.scaled(inputs, outputs), nudged)

    def of_modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The half-widths of the natural frequencies, in radians a sample, and of the damping."""
        usual = np.array(self.model.modes())
        moves = np.array([one.modes() for one in self.nudged]) - usual
        frequency, damping = _MODE_COVERAGE * np.sqrt(np.mean(moves**2, axis=0)) / _NUDGE
        return frequency, damping

    def of_response(self, z: np.ndarray) -> np.ndarray:
        """The radius around G at each point, laid out (points, outputs, inputs)."""
        model = self.model
        above, below = (1 / (z[:, None] - poles) for poles in (model.poles, model.poles.conj()))
        total = np.zeros((len(z), *model.d.shape))
        for one in self.nudged:
            of_residues = one.residues() - model.residues()
            of_poles = (one.poles - model.poles)[:, None, None] * model.residues()
            move = one.d - model.d + np.tensordot(above, of_residues, 1)
            move += np.tensordot(below, of_residues.conj(), 1)
            move += np.tensordot(above**2, of_poles, 1) + np.tensordot(below**2, of_poles.conj(), 1)
            total += np.abs(move) ** 2
        return _COVERAGE * np.sqrt(total / len(self.nudged)) / _NUDGE


def spread(problem: Problem, solution: Solution, variance: np.ndarray, delay: int) -> Spread:
    """Draw fresh noise, and follow it through the linearised fit.

    Each draw takes the residual of neighbouring lines with new phases. So it keeps what the
    sensors' errors have in common, and it holds for any weights.

    Args:
        problem: The lines, and the weights that the fit used.
        solution: The fit.
        variance: Of the noise on each line, as (outputs, lines).
        delay: That of the lines, in samples.

    Returns:
        The model and its nudged copies. They are the same every time.
    """
    random = np.random.default_rng(0)
    deviation = np.sqrt(variance)
    white = solution.residual / deviation
    # The residual may be far below the variance's floor, which then is the uncertainty.
    white /= np.maximum(np.sqrt(np.mean(np.abs(white) ** 2, axis=1, keepdims=True)), 1e-300)
    count = white.shape[1]
    nudged = []
    for _ in range(_DRAWS // _DRAWS_AT_ONCE):
        shifts = random.integers(-_NEIGHBOURS, _NEIGHBOURS + 1, (_DRAWS_AT_ONCE, count))
        lenders = np.minimum(np.abs(np.arange(count) + shifts), count - 1)
        turns = random.choice([1, 1j, -1, -1j], shifts.shape)
        errors = white[:, lenders] * deviation[:, None] * turns
        moved = regression.refitted(problem, solution, _NUDGE * errors)
        nudged += [one.model(delay) for one in moved]
    return Spread(solution.model(delay), nudged)
