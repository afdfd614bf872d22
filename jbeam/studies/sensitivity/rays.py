"""Moves settings away from their values, one at a time, until attenuation falls below a level."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jbeam.studies.options import Progress
from jbeam.studies.sensitivity.handles import Handle, Handles

# A setting that spans decades moves by up to this factor.
_TUNED_FACTOR = 1000.0
# Any other value, such as a mass or a frequency, moves by up to this factor.
_PHYSICAL_FACTOR = 10.0
# The scan visits these shares of a ray's length. They lie close together near the scenario's own
# value, where a sharp setting gives way, and evenly beyond.
_SHARES = np.concatenate([np.geomspace(2e-4, 0.05, 7), np.linspace(0.1, 1, 13)])
# A value of zero has no size to take shares of, so its scan visits these distances.
_FROM_ZERO = np.geomspace(1e-12, 1e6, len(_SHARES))
# The scan goes outwards in this many rounds, so that a ray that gives way early is spared the rest.
_SCAN_ROUNDS = 4
# Each of so many further rounds halves the gap in which a level is lost.
_BISECTIONS = 7

Change = tuple[str, np.ndarray]
"""A run that differs from the scenario in one key, and that key's value."""


class Bracket(NamedTuple):
    """The last position on a ray that holds a level, and the first that does not, if any."""

    held: float
    lost: float | None


@dataclasses.dataclass
class Ray:
    """The values of one setting in one direction. Position zero is the scenario's own value."""

    handle: Handle
    value_at: Callable[[float], np.ndarray]
    ahead: list[float]
    """The positions that the scan has yet to visit."""
    seen: dict[float, float]
    """The attenuation at each position that has been visited."""

    def bracket(self, level: float) -> Bracket:
        held: float = 0
        for position in sorted(self.seen):
            if not self.seen[position] >= level:  # A failed run is NaN, and holds no level.
                return Bracket(held, position)
            held = position
        return Bracket(held, None)

    def crosses(self, level: float) -> bool:
        """Tell whether the level is lost somewhere on the ray."""
        return self.bracket(level).lost is not None

    def margin(self, level: float) -> float:
        """Give the last value that holds the level. It is NaN if the scenario's own does not."""
        held, lost = self.bracket(level)
        return np.nan if lost == 0 else leading(self.value_at(held))

    def take_next(self, level: float, rounds_left: int) -> list[float]:
        """Hand out this round's share of the scan. That ends once the level is lost."""
        if self.crosses(level):
            return []
        count = math.ceil(len(self.ahead) / rounds_left)
        positions = self.ahead[:count]
        del self.ahead[:count]
        return positions

    def midpoints(self, levels: Sequence[float]) -> list[float]:
        """Give the middle of each gap in which a level is lost. Whole numbers leave no gaps."""
        if self.handle.setting.discrete:
            return []
        brackets = map(self.bracket, levels)
        return sorted({(held + lost) / 2 for held, lost in brackets if lost})


def ray(handles: Handles, handle: Handle, way: int, attenuation: float) -> Ray:
    """Lay out a ray as far as its values are valid.

    Args:
        handles: They judge which values are valid.
        handle: The setting to move.
        way: −1 for lower values, and 1 for higher ones.
        attenuation: What the scenario gives at its own values.
    """
    value_at, positions = _path(handle, way)
    valid = itertools.takewhile(lambda at: handles.accepts(handle, value_at(at)), positions)
    return Ray(handle, value_at, ahead=list(valid), seen={0: attenuation})


def search(
    rays: Sequence[Ray],
    levels: Sequence[float],
    evaluate: Callable[[list[Change]], np.ndarray],
    progress: Progress,
) -> None:
    """Scan each ray and then bisect it, which fills in its `seen`.

    Each round is one batch of runs for all rays, and `evaluate` gives their attenuations.
    """
    rounds = _SCAN_ROUNDS + _BISECTIONS
    for done in range(rounds):
        visits = []
        for each in rays:
            if done < _SCAN_ROUNDS:
                positions = each.take_next(min(levels), _SCAN_ROUNDS - done)
            else:
                positions = each.midpoints(levels)
            visits += [(each, position) for position in positions]
        if visits:
            changes = [(each.handle.key, each.value_at(position)) for each, position in visits]
            for (each, position), attenuation in zip(visits, evaluate(changes), strict=True):
                each.seen[position] = attenuation
        progress(done + 1, rounds)


def leading(value: np.ndarray) -> float:
    """Pick the number that stands for a list whose values move together: its last largest."""
    return float(max(np.ravel(value)[::-1], key=abs))


def _path(handle: Handle, way: int) -> tuple[Callable[[float], np.ndarray], Iterable[float]]:
    """Give a ray's value at each position, and the positions that its scan visits."""
    value = handle.value
    setting = handle.setting
    if setting.scale == "sign":
        # Only the ray that points away from the sign reaches its other value.
        positions = [1] if way != value else []
        return lambda flips: value * (-1) ** flips, positions
    if setting.discrete:
        low, high = handle.whole_range()
        room = high - int(value.max()) if way > 0 else int(value.max()) - low
        return lambda steps: value + way * steps, range(1, room + 1)
    if setting.scale == "linear" and setting.low is not None and setting.high is not None:
        span = setting.high - setting.low
        return lambda share: value + way * span * share, _SHARES
    if not handle.size.any():
        return lambda distance: value + way * distance, _FROM_ZERO
    factor = _TUNED_FACTOR if handle.spans_decades else _PHYSICAL_FACTOR
    size = leading(handle.size)
    if setting.scale == "linear":
        return lambda share: value + way * abs(size) * factor * share, _SHARES
    # A value with a negative size rises as that size shrinks.
    return lambda share: handle.scaled(factor ** (way * np.sign(size) * share)), _SHARES
