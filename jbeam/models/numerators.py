"""Realises discrete transfer functions, and leaves their long numerators to delay lines."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jbeam.models.delays import SHORT_DELAY, Delayed
from jbeam.models.realisation import System
from jbeam.models.systems import one_output, summed

Fraction = tuple[np.ndarray, np.ndarray]
"""A numerator and a denominator, in powers of 1/q."""


class _SplitPath(NamedTuple):
    """The path (direct + delayed · line) / denominator, in which only the line is long.

    Attributes:
        direct: The numerator from the input.
        delayed: The numerator from the line's output. It starts with 0.
        denominator: In powers of 1/q, as both numerators are.
        taps: The line's pulse response, from one sample after the pulse.
    """

    direct: np.ndarray
    delayed: np.ndarray
    denominator: np.ndarray
    taps: np.ndarray


def from_fractions(paths: Sequence[Fraction]) -> Delayed:
    """Realise a sum of discrete paths, with delay lines if it has a long numerator.

    Args:
        paths: One for each input.

    Returns:
        A system with one output of its own. Its inputs feed the lines, if it needs any.
    """
    if not any(_is_long(*path) for path in paths):
        return Delayed(one_output(paths))
    parts = [_split(_trimmed(above), _trimmed(below)) for above, below in paths]
    a, both_b, c, both_d = _short_system(parts)
    b, from_lines = both_b[:, ::2], both_b[:, 1::2]
    d = both_d[:, ::2]
    used = [number for number, part in enumerate(parts) if part.taps.any()]
    if not used:
        return Delayed(System(a, b, c, d))

    # Paths that drive the states alike share one line.
    from_lines, line_of = np.unique(from_lines[:, used], axis=1, return_inverse=True)
    inputs, lines = len(parts), from_lines.shape[1]
    taps = np.zeros((inputs, lines, max(len(part.taps) for part in parts)))
    for number, line in zip(used, line_of.ravel(), strict=True):
        taps[number, line, : len(parts[number].taps)] = parts[number].taps
    return _feeding_lines(System(a, b, c, d), from_lines, taps)


def side_by_side(outputs: Sequence[Delayed]) -> Delayed:
    """Join systems that have the same inputs.

    Args:
        outputs: From `from_fractions`, one for each output.

    Returns:
        A system with all their outputs. Its inputs feed all their lines, if they have any.
    """
    if len(outputs) == 1:
        return outputs[0]
    first, first_taps = outputs[0]
    inputs = first.b.shape[1] - (0 if first_taps is None else first_taps.shape[1])
    systems = [each.system for each in outputs]
    a = block_diag(*(system.a for system in systems))
    b = np.vstack([system.b[:, :inputs] for system in systems])
    c = block_diag(*(system.c[:1] for system in systems))
    d = np.vstack([system.d[:1, :inputs] for system in systems])
    own_taps = [each.taps for each in outputs if each.taps is not None]
    if not own_taps:
        return Delayed(System(a, b, c, d))

    lags = max(taps.shape[2] for taps in own_taps)
    padded = [np.pad(taps, ((0, 0), (0, 0), (0, lags - taps.shape[2]))) for taps in own_taps]
    from_lines = block_diag(*(system.b[:, inputs:] for system in systems))
    return _feeding_lines(System(a, b, c, d), from_lines, np.concatenate(padded, axis=1))


def _feeding_lines(system: System, from_lines: np.ndarray, taps: np.ndarray) -> Delayed:
    """Let a system's inputs feed some lines, whose outputs drive its states by `from_lines`."""
    a, b, c, d = system
    inputs, lines, _ = taps.shape
    with_lines = System(
        a=a,
        b=np.hstack([b, from_lines]),
        c=np.pad(c, ((0, inputs), (0, 0))),
        d=np.pad(np.vstack([d, np.eye(inputs)]), ((0, 0), (0, lines))),
    )
    return Delayed(with_lines, taps)


def _trimmed(polynomial: np.ndarray) -> np.ndarray:
    """Without the zeros that other programs add to give both sides of a fraction one length."""
    return np.append(polynomial[0], np.trim_zeros(polynomial[1:], "b"))


def _is_long(numerator: np.ndarray, denominator: np.ndarray) -> bool:
    """Whether a path's coefficients reach further than a short delay beyond its poles."""
    return max(len(numerator), len(denominator)) - len(_trimmed(denominator)) > SHORT_DELAY


def _split(numerator: np.ndarray, denominator: np.ndarray) -> _SplitPath:
    """Divide a path so that its parts together have no more states than it has."""
    # A line's output needs a state to arrive in, even if the path has no poles.
    order = max(len(denominator) - 1, 1)
    if not _is_long(numerator, denominator):
        return _SplitPath(numerator, np.zeros(order + 1), denominator, taps=np.zeros(0))

    after_delay = np.trim_zeros(numerator, "f")
    kept = max(len(after_delay), order)
    delay = len(numerator) - kept - 1
    if len(denominator) > 1 and delay > 0 and not _is_long(after_delay, denominator):
        # A short fraction behind a pure delay stays whole, so that its modes keep their shapes.
        delayed = np.append(0.0, numerator[-kept:])
        return _SplitPath(np.zeros(1), delayed, denominator, taps=_pulse_at(delay - 1))
    direct, taps = np.split(numerator, [order + 1])
    return _SplitPath(direct, _pulse_at(order), denominator, taps)


def _pulse_at(index: int) -> np.ndarray:
    return np.append(np.zeros(index), 1.0)


def _short_system(parts: Sequence[_SplitPath]) -> System:
    """The system whose inputs are, for each path in turn, its own input and its line's output."""
    pairs = [[(part.direct, part.denominator), (part.delayed, part.denominator)] for part in parts]
    if all(np.array_equal(part.denominator, parts[0].denominator) for part in parts):
        return one_output([fraction for pair in pairs for fraction in pair])
    return summed([one_output(pair) for pair in pairs])
