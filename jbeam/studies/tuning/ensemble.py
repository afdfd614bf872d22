"""A gradient that survives chaos: that of the loss smoothed over an ensemble of nearby settings.

The ensemble learns its shape and size from the losses, by the rules of CMA-ES (Hansen,
arXiv:1604.00772). The caller moves its centre.
"""

import math

import numpy as np

MEMBERS = 8
_FIRST_WIDTH, _WIDEST = 0.08, 0.3

_RANKS = math.log((MEMBERS + 1) / 2) - np.log(np.arange(1, MEMBERS + 1))
_GOOD, _BAD = (part / part.sum() for part in (np.maximum(_RANKS, 0), np.minimum(_RANKS, 0)))
_EFFECTIVE = 1 / np.sum(_GOOD**2)  # members behind a weighted mean
_SHAPE_RATE = 0.8


class Ensemble:
    def __init__(self, dimensions: int) -> None:
        self.width = _FIRST_WIDTH
        self._shape = np.eye(dimensions)
        self._path = np.zeros(dimensions)

    @property
    def frame(self) -> np.ndarray:
        """The ensemble's axes, as columns. At first they are the cube's own."""
        return self._shape * self.width / _FIRST_WIDTH

    def draw(self, centre: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Positions in the cube. Their offsets are orthogonal, as far as the dimensions allow."""
        size = len(centre)
        frames = [np.linalg.qr(random.standard_normal((size, size)))[0] for _ in range(MEMBERS)]
        lengths = np.sqrt(random.chisquare(size, (MEMBERS, 1))) * random.choice(
            [-1, 1], (MEMBERS, 1)
        )
        offsets = lengths * np.vstack(frames)[:MEMBERS]
        return np.clip(centre + self.width * offsets @ self._shape.T, 0, 1)

    def learn(self, centre: np.ndarray, members: np.ndarray, loss: np.ndarray) -> np.ndarray:
        """Adapt to the members' losses, and give the natural gradient of their ranks.

        Ranks make it blind to the size of a loss, so one diverged member does no harm. It is in
        units of position: a step of minus itself leads to the mean of the better members.
        """
        size = len(centre)
        moves = members[np.argsort(loss, kind="stable")] - centre
        offsets = np.linalg.solve(self._shape, moves.T).T / self.width
        rate = (_EFFECTIVE + 2) / (size + _EFFECTIVE + 5)
        drift = math.sqrt(rate * (2 - rate) * _EFFECTIVE) * (_GOOD @ offsets)
        self._path = (1 - rate) * self._path + drift
        # Steps that line up mean that the ensemble is too narrow.
        excess = np.linalg.norm(self._path) / math.sqrt(size - 0.5) - 1
        self.width = min(self.width * math.exp(rate / (1 + rate) * excess), _WIDEST)
        stretch = (offsets.T * (_GOOD - _BAD)) @ offsets * _SHAPE_RATE / size
        values, vectors = np.linalg.eigh(stretch)
        self._shape = self._shape @ (vectors * np.exp(np.clip(values, -1, 1) / 2)) @ vectors.T
        return -_GOOD @ moves
