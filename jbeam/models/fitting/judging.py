"""Says how well a model simulates a record, and which of several is better by more than luck."""

from typing import NamedTuple

import numpy as np

# An earlier model in a list is preferred, unless a later one fits better by so many points.
_WORTH = 0.2
# A rival must beat the likeliest model by so many standard deviations of what chance would give.
_SIGNIFICANT = 2.5
# Fewer will do if it also leaves under half of the error's power, which luck seldom does.
_SIGNIFICANT_IF_HALVED = 1.5
# None is needed if it leaves under this share.
_BEYOND_LUCK = 0.1


class Verdict(NamedTuple):
    """How one model does on some rows.

    Attributes:
        fit: In percent, for each output.
        power: (lines, outputs): the spectrum of its error.
    """

    fit: np.ndarray
    power: np.ndarray

    def beats(self, other: "Verdict") -> bool:
        """Whether this error is clearly below another.

        Ambient motion lies on a few lines, where a worse model may be lucky. It cannot be so on
        many.
        """
        if self.power.sum() < _BEYOND_LUCK * other.power.sum():
            return True
        gains = (other.power - self.power).sum(axis=1)
        is_halved = 2 * self.power.sum() < other.power.sum()
        needed = _SIGNIFICANT_IF_HALVED if is_halved else _SIGNIFICANT
        return bool(gains.sum() > needed * np.linalg.norm(gains))


def fit_percent(y: np.ndarray, error: np.ndarray) -> np.ndarray:
    """For each output, 100 if there is no error, and 0 if the mean would do as well."""
    spread = np.linalg.norm(y - y.mean(axis=0), axis=0)
    return 100 * (1 - np.linalg.norm(error, axis=0) / np.maximum(spread, np.finfo(float).tiny))


def preferred(fits: list[np.ndarray], worth: float = _WORTH) -> int:
    """The index of the first fit that is within `worth` points of the best."""
    means = np.nan_to_num([fit.mean() for fit in fits], nan=-np.inf)
    return int(np.argmax(means >= means.max() - worth))


def proven(verdicts: list[Verdict]) -> int:
    """The index of the preferred model, among the first and those that clearly beat it."""
    beating = [index for index, verdict in enumerate(verdicts) if verdict.beats(verdicts[0])]
    rivals = [0, *beating]
    return rivals[preferred([verdicts[index].fit for index in rivals])]
