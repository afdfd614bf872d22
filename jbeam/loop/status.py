"""How a run ended, and why it failed if it did.

Compiled code cannot return text, so a summary holds numbers. The classes here give them names.
"""

import enum
from typing import NamedTuple, Self


class _Code(enum.IntEnum):
    """A number that a summary holds, and that prints as a word."""

    @classmethod
    def _missing_(cls, value: object) -> Self | None:
        """Take a summary's array as it is: some Pythons do not look an array up."""
        if hasattr(value, "item"):
            return cls(value.item())
        return None

    def __str__(self) -> str:
        return self.name.lower()


class Status(_Code):
    """How a run ended. A summary holds its number, and a result holds its name.

    Example:
        >>> import jbeam
        >>> print(jbeam.Status(2))
        amplified
    """

    SETTLED = 0
    """Attenuation stayed near its final value for the last quarter of the controlled time."""
    UNSETTLED = 1
    """Attenuation was still moving, the run burst, or the motion after a hit had not died away."""
    AMPLIFIED = 2
    """The run, or the longer one of its sustained figure, is louder than without control."""
    FAILED = 3
    """The run has no figures. The summary's `cause` says why."""
    IMPRECISE = 4
    """Rounding may have changed the result."""


class Cause(_Code):
    """Why a run failed. As text it is a short phrase, and `advice` says what to try."""

    NONE = 0
    """The run did not fail."""
    STALE_BASELINE = 1
    """The baseline was made for another plant or disturbance."""
    OPEN_LOOP = 2
    """Even the run without control is not finite."""
    DIVERGED = 3
    """The motion ran away on a plant that is sampled exactly, so the closed loop is unstable."""
    SOLVER = 4
    """The motion ran away under a solver, so the loop or its integration is unstable."""
    CONTROLLER = 5
    """The command became NaN while the motion was still bounded."""
    LONG_STEP = 6
    """The solver's step is too long for the plant."""

    def __str__(self) -> str:
        return _EXPLANATIONS[self].phrase

    @property
    def advice(self) -> str:
        """What to try next, in whole sentences. It is empty for `NONE`."""
        return _EXPLANATIONS[self].advice


class _Explanation(NamedTuple):
    """What a user is told of a cause: a phrase that names it, and advice on what to try."""

    phrase: str
    advice: str


_EXPLANATIONS = {
    Cause.NONE: _Explanation(phrase="", advice=""),
    Cause.STALE_BASELINE: _Explanation(
        phrase="its baseline belongs to another loop",
        advice=(
            "Call jbeam.baseline again after the plant or the disturbance changes, or leave it out."
        ),
    ),
    Cause.OPEN_LOOP: _Explanation(
        phrase="the run without control is not finite",
        advice=(
            "Check that the plant is stable and its values are in range, and for a nonlinear plant "
            "raise solver.steps."
        ),
    ),
    Cause.DIVERGED: _Explanation(
        phrase="the closed loop is unstable",
        advice="Lower the controller's gain, tune it, or set actuator.limit.",
    ),
    Cause.SOLVER: _Explanation(
        phrase="the loop or its integration is unstable",
        advice=(
            "Raise solver.steps, and if the motion still overflows, lower the controller's gain."
        ),
    ),
    Cause.CONTROLLER: _Explanation(
        phrase="the controller's command became NaN",
        advice=(
            "The motion was still bounded, so look for a state of the filter or the controller "
            "that overflows, or a setting that is out of range."
        ),
    ),
    Cause.LONG_STEP: _Explanation(
        phrase="the solver's step is too long",
        advice=(
            "Raise solver.steps, or leave it unset. A plant that stiffens as it moves needs more "
            "steps than its modes at rest suggest."
        ),
    ),
}
