"""Points of a search, and their losses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Rows = Sequence[int] | np.ndarray | slice


class Candidates(NamedTuple):
    """Points of the search, one a row.

    Attributes:
        position: In the unit cube of the continuous settings.
        choice: For each discrete setting, an index into its values.
    """

    position: Float[np.ndarray, "points continuous"]
    choice: Int[np.ndarray, "points discrete"]

    @property
    def size(self) -> int:
        return len(self.position)

    def take(self, rows: Rows) -> "Candidates":
        return Candidates(self.position[rows], self.choice[rows])

    def moved(self, positions: np.ndarray) -> "Candidates":
        """This one candidate's choices at each of these positions, kept within the cube."""
        inside = np.clip(np.atleast_2d(positions), 0, 1)
        return Candidates(inside, np.repeat(self.choice, len(inside), axis=0))

    def near(self, others: "Candidates", distance: float) -> np.ndarray:
        """Whether each is within `distance` of one of `others` that has the same choices."""
        is_close = np.linalg.norm(self.position[:, None] - others.position, axis=2) <= distance
        chooses_alike = (self.choice[:, None] == others.choice).all(axis=2)
        return (is_close & chooses_alike).any(axis=1)

    @staticmethod
    def join(parts: "Sequence[Candidates]") -> "Candidates":
        positions, choices = zip(*parts, strict=True)
        return Candidates(np.concatenate(positions), np.concatenate(choices))


class Trials(NamedTuple):
    """Candidates, and their losses on one ensemble."""

    candidates: Candidates
    loss: Float[np.ndarray, " points"]

    def take(self, rows: Rows) -> "Trials":
        return Trials(self.candidates.take(rows), self.loss[rows])

    def best(self, count: int, apart: float = 0.0) -> "Trials":
        """The best first, without any that is within `apart` of a better one."""
        return self.take(self._best_rows(count, apart))

    def leaders(self, count: int, apart: float) -> "Trials":
        """The `best`, and the best in each of half as many stretches of each continuous setting.

        A wide plateau can fill all the first places, and hide the mouth of a narrow, deep valley.
        """
        order = np.argsort(self.loss, kind="stable")
        inner_edges = np.linspace(0, 1, max(count // 2, 1) + 1)[1:-1]
        stretches = np.digitize(self.candidates.position[order], inner_edges)
        rows = set(self._best_rows(count, apart))
        for of_setting in stretches.T:
            _, firsts = np.unique(of_setting, return_index=True)
            rows.update(order[firsts])
        return self.take([row for row in order if row in rows])

    def _best_rows(self, count: int, apart: float) -> list[int]:
        is_free = np.ones(len(self.loss), bool)
        rows: list[int] = []
        while is_free.any() and len(rows) < count:
            rows.append(int(np.where(is_free, self.loss, np.inf).argmin()))
            is_free &= ~self.candidates.near(self.candidates.take(rows[-1:]), apart)
        return rows

    def without(self, others: Candidates, distance: float) -> "Trials":
        """Those that are further than `distance` from all of `others`."""
        return self.take(np.flatnonzero(~self.candidates.near(others, distance)))

    @staticmethod
    def join(parts: "Sequence[Trials]") -> "Trials":
        candidates, losses = zip(*parts, strict=True)
        return Trials(Candidates.join(candidates), np.concatenate(losses))
