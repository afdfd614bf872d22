"""Takes the long delays out of a discrete system, so that they need no matrix.

As states, n samples of delay would cost n² multiplications a sample and n³ to analyse.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from jbeam.models.realisation import System

SHORT_DELAY = 16
"""Up to this many samples of delay stay states, because so small a matrix costs little."""


class Delayed(NamedTuple):
    """A discrete system that leaves its long delays to delay lines.

    Attributes:
        system: Its last outputs feed the lines, and its last inputs are what the lines give out.
            Those inputs have no feedthrough, and no line's output comes back to that line.
        taps: The pulse responses (feeds, lines, lags), from one sample after the pulse. It is None
            for a system that needs no lines.
    """

    system: System
    taps: np.ndarray | None = None


def without_shift_registers(system: System) -> Delayed:
    """Replace the states that only pass values on, and never get them back, by delay lines.

    Args:
        system: Discrete, with its states in any order.

    Returns:
        The same response from fewer states, or the system itself if lines would gain nothing.
    """
    a, b, c, d = system
    passing = _on_no_cycle(a)
    own = ~passing
    if passing.sum() <= SHORT_DELAY:
        return Delayed(system)
    shifting = csr_array(a[np.ix_(passing, passing)])
    entering = np.hstack([a[np.ix_(passing, own)], b[passing]])

    # Lines drive only states. So what an output reads of the registers is worked out a sample
    # ahead, and held in a new state.
    read = np.unique(c[:, passing], axis=0)
    read = read[read.any(axis=1)]
    from_held = (c[:, None, passing] == read).all(axis=2)
    leaving = np.vstack([a[np.ix_(own, passing)], read @ shifting])
    moved = np.vstack([np.hstack([a[np.ix_(own, own)], b[own]]), read @ entering])

    into_registers, feeds = _narrow_factors(entering)
    into_states, given_out = _narrow_factors(leaving)
    taps = _pulse_responses(shifting, into_registers, given_out)
    if taps is None:
        return Delayed(system)

    next_from_x, next_from_inputs = np.split(moved, [own.sum()], axis=1)
    feeds_from_x, feeds_from_inputs = np.split(feeds, [own.sum()], axis=1)
    held_columns = ((0, 0), (0, len(read)))
    line_columns = ((0, 0), (0, len(given_out)))
    short = System(
        a=np.pad(next_from_x, held_columns),
        b=np.hstack([next_from_inputs, into_states]),
        c=np.vstack([np.hstack([c[:, own], from_held]), np.pad(feeds_from_x, held_columns)]),
        d=np.pad(np.vstack([d, feeds_from_inputs]), line_columns),
    )
    return Delayed(short, taps)


def _on_no_cycle(a: np.ndarray) -> np.ndarray:
    """Whether each state never affects its own future."""
    _, group = csgraph.connected_components(csr_array(a != 0), connection="strong")
    is_alone = np.bincount(group)[group] == 1
    return is_alone & (a.diagonal() == 0)


def _narrow_factors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An exact product, through the rows or the columns that are not zero, whichever are fewer."""
    rows = np.flatnonzero(matrix.any(axis=1))
    columns = np.flatnonzero(matrix.any(axis=0))
    if len(rows) <= len(columns):
        return _picking(rows, len(matrix)).T, matrix[rows]
    return matrix[:, columns], _picking(columns, matrix.shape[1])


def _picking(indices: np.ndarray, size: int) -> np.ndarray:
    """These rows of the identity matrix."""
    return (indices[:, None] == np.arange(size)).astype(float)


def _pulse_responses(
    shifting: csr_array, entering: np.ndarray, leaving: np.ndarray
) -> np.ndarray | None:
    """The registers' taps, or None if they are short, or are more than their matrix has entries."""
    paths = entering.shape[1] * len(leaving)
    most_lags = len(entering) ** 2 // max(paths, 1)
    responses: list[np.ndarray] = []
    contents = entering
    while contents.any():
        if len(responses) == most_lags:
            return None
        responses.append(leaving @ contents)
        contents = shifting @ contents
    while responses and not responses[-1].any():
        responses.pop()
    return np.transpose(responses) if len(responses) > SHORT_DELAY else None
