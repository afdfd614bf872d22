"""State-space matrices from polynomials, from poles and zeros, and from other libraries' systems.

Neither python-control nor scipy.signal is imported to recognise a system.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from jbeam import limits
from jbeam.errors import InputError, warn
from jbeam.models.realisation import System, dense_block

# A linear system has one of these base classes, each given by its library and its name.
_SYSTEM_CLASSES = {
    ("scipy", "LinearTimeInvariant"),
    ("control", "StateSpace"),
    ("control", "TransferFunction"),
}
# Two roots are a conjugate pair if they mirror each other to within this share of their size.
_CONJUGATE = 1e-9
# Rounding may change a response by this share before it is warned of.
_LOST_DIGITS = 1e-2
_IMPROPER = "the system has more zeros than poles. Add fast poles to it."
_NOT_REAL = "the system has a NaN, infinite or complex value. Correct it."


def is_system(value: object) -> bool:
    """Whether `value` is a linear system of python-control or SciPy."""
    bases = {(base.__module__.partition(".")[0], base.__name__) for base in type(value).__mro__}
    return bool(bases & _SYSTEM_CLASSES)


def matrices(system: Any, name: str) -> System:
    """The real and finite matrices of a python-control or SciPy system. `name` is for warnings."""
    if hasattr(system, "A"):
        _check_order(len(system.A))
        result = System(*map(np.atleast_2d, (system.A, system.B, system.C, system.D)))
    elif hasattr(system, "gain"):
        _check_order(len(system.poles))
        result = cascade(system.zeros, system.poles, system.gain, discrete=bool(system.dt))
    else:
        result = _from_polynomials(system, name)
    if any(np.iscomplexobj(part) or not np.isfinite(part).all() for part in result):
        raise InputError(_NOT_REAL)
    return System(*(part.astype(float) for part in result))


def _from_polynomials(system: Any, name: str) -> System:
    """Realise a transfer function, with states of its own for each output."""
    # Each row holds one output's numerators and its denominators.
    if hasattr(system, "ninputs"):  # python-control has a fraction for each output and input.
        rows = list(zip(system.num, system.den, strict=True))
    else:  # SciPy has one input and one denominator.
        rows = [([numerator], [system.den]) for numerator in np.atleast_2d(system.num)]
    distinct = {tuple(denominator) for _, denominators in rows for denominator in denominators}
    _check_order(sum(len(denominator) - 1 for denominator in distinct))
    for denominator in distinct:
        check_digits(np.array(denominator), f"The denominator of the {name}", bool(system.dt))
    outputs = [
        one_output(list(map(_in_reciprocal_powers, numerators, denominators)))
        for numerators, denominators in rows
    ]
    a, b, c, d = zip(*outputs, strict=True)
    return System(block_diag(*a), np.vstack(b), block_diag(*c), np.vstack(d))


def bilinear(system: System, sample_time: float) -> System:
    """The discrete system by Tustin's rule, which needs balanced states to invert I − A T/2."""
    from scipy.signal import cont2discrete

    a, b, c = (part[..., 0] for part in dense_block(system))
    return System(*cont2discrete((a, b.T, c, system.d), sample_time, "bilinear")[:4])


def check_digits(denominator: np.ndarray, name: str, discrete: bool) -> None:
    """Warn of a polynomial whose value is lost in the rounding of its terms at some frequency."""
    denominator = np.trim_zeros(denominator)
    if len(denominator) < 2:
        return
    with np.errstate(all="ignore"):
        # This is the geometric mean of the sizes of the poles.
        middle = np.abs(denominator[-1] / denominator[0]) ** (1 / (len(denominator) - 1))
        # The points lie just off the boundary of stability, where an undamped pole may be.
        turns = (1e-4 + 1j) * np.geomspace(1e-3, np.pi if discrete else 1e3, 4000)
        points = np.exp(turns) if discrete else middle * turns
        rounding = np.finfo(float).eps * np.polyval(np.abs(denominator), np.abs(points))
        is_lost = rounding > _LOST_DIGITS * np.abs(np.polyval(denominator, points))
    if is_lost.any():
        warn(
            f"{name} has poles too close together for one polynomial to hold, so they have moved "
            "and may even be unstable. Give the model as state-space matrices, or as SciPy's "
            "ZerosPolesGain, and never convert it to a transfer function on the way."
        )


def _check_order(states: int) -> None:
    if states > limits.MAX_STATES:
        raise InputError(
            f"the system has {states:,} states, past the limit of {limits.MAX_STATES:,}. Reduce it."
        )


def one_output(paths: Sequence[tuple[np.ndarray, np.ndarray]]) -> System:
    """The sum of a numerator and a denominator for each input, in powers of 1/q or of 1/s.

    Paths that all have one denominator share their states.
    """
    numerators, denominators = zip(*paths, strict=True)
    if all(np.array_equal(other, denominators[0]) for other in denominators):
        return _observer_form(numerators, denominators[0])
    return summed([_observer_form([numerator], denominator) for numerator, denominator in paths])


def summed(systems: Sequence[System]) -> System:
    """The system whose output is the sum of theirs. Each keeps its own inputs and states."""
    a, b, c, d = zip(*systems, strict=True)
    return System(block_diag(*a), block_diag(*b), np.hstack(c), np.hstack(d))


def cascade(zeros: np.ndarray, poles: np.ndarray, gain: float, discrete: bool) -> System:
    """Sections of one or two poles in series, each with the zeros nearest to it.

    Multiplied into one polynomial, poles that lie close together would lose their digits.
    """
    if len(zeros) > len(poles):
        raise InputError(_IMPROPER)
    pole_groups = _in_twos(poles)
    zero_groups = _nearest_zeros(_in_twos(zeros), pole_groups)
    gain = np.real_if_close(gain).item()
    sections = []
    for own_zeros, own_poles in zip(zero_groups, pole_groups, strict=True):
        section, size = _section(own_zeros, own_poles, origin=1.0 if discrete else 0.0)
        sections.append(section)
        gain *= size
    identity = System(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1)))
    a, b, c, d = functools.reduce(_series, reversed(sections), identity)
    return System(a, b, gain * c, gain * d)


def _nearest_zeros(
    zero_groups: list[np.ndarray], pole_groups: list[np.ndarray]
) -> list[np.ndarray]:
    """The zeros for each group of poles. Each group of zeros takes the nearest that has room."""
    taken = [np.zeros(0) for _ in pole_groups]
    for zeros in zero_groups:
        distances = {
            index: abs(poles[0] - zeros[0])
            for index, poles in enumerate(pole_groups)
            if not len(taken[index]) and len(poles) >= len(zeros)
        }
        taken[min(distances, key=distances.__getitem__)] = zeros
    return taken


def _in_twos(roots: np.ndarray) -> list[np.ndarray]:
    """Complex pairs, and then the real roots two at a time, of which the last may be alone."""
    roots = np.asarray(roots, complex)
    is_real = np.abs(roots.imag) <= _CONJUGATE * np.abs(roots)
    upper = roots[~is_real & (roots.imag > 0)]
    lower = roots[~is_real & (roots.imag < 0)]
    mirrored = np.isclose(upper[:, None], lower.conj(), rtol=_CONJUGATE, atol=0)
    is_paired = len(upper) == len(lower) and mirrored.any(0).all() and mirrored.any(1).all()
    if not (is_paired and np.isfinite(roots).all()):
        raise InputError(f"{_NOT_REAL} Complex poles and zeros must come in conjugate pairs.")
    real = np.array(sorted(roots[is_real].real, key=abs, reverse=True))
    pairs = [np.array([root, root.conjugate()]) for root in upper]
    return pairs + [real[start : start + 2] for start in range(0, len(real), 2)]


def _section(zeros: np.ndarray, poles: np.ndarray, origin: float) -> tuple[System, float]:
    """A section whose gain is near 1, and what it must be multiplied by. `origin` is at 0 Hz."""
    # The section is scaled by its gain at about the frequency of its poles.
    reach = np.abs(poles - origin).max() or 1.0
    size = np.prod(np.abs(zeros - origin) + reach) / np.prod(np.abs(poles - origin) + reach)
    first = poles[0]
    numerator_at_first = np.prod(first - zeros).real
    if len(poles) == 1:
        a = [[first]]
        b = [[reach]]
        c = [[numerator_at_first]]
    else:
        # A complex pair is a rotation, and of two real poles the second drives the first.
        link = first.imag or reach
        # This is the slope of the numerator, once the feedthrough is taken out of it.
        slope = (poles - zeros).sum().real if len(zeros) == 2 else len(zeros)
        a = [[first.real, link], [-first.imag, poles[1].real]]
        b = [[0], [reach]]
        c = [[numerator_at_first / link, slope]]
    feedthrough = 1.0 if len(zeros) == len(poles) else 0.0
    d = np.full((1, 1), feedthrough / size)
    return System(np.array(a), np.array(b), np.array(c) / reach / size, d), size


def _series(first: System, second: System) -> System:
    """The system in which the output of `first` drives `second`."""
    unused = np.zeros((len(first.a), len(second.a)))
    return System(
        np.block([[second.a, second.b @ first.c], [unused, first.a]]),
        np.vstack([second.b @ first.d, first.b]),
        np.hstack([second.c, second.d @ first.c]),
        second.d @ first.d,
    )


def _in_reciprocal_powers(
    numerator: ArrayLike, denominator: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """A fraction in falling powers of s or q, as one in rising powers of 1/s or 1/q."""
    above = np.trim_zeros(np.atleast_1d(numerator), "f")
    below = np.trim_zeros(np.atleast_1d(denominator), "f")
    if len(above) > len(below):
        raise InputError(_IMPROPER)
    return np.pad(above, (len(below) - len(above), 0)), below


def _observer_form(numerators: Sequence[np.ndarray], denominator: np.ndarray) -> System:
    """The observer canonical form, with an input for each numerator.

    SciPy's `tf2ss` would drop leading coefficients under 1e-14, which SI units can give.
    """
    polynomials = [denominator, *numerators]
    length = max(map(len, polynomials))
    padded = np.column_stack([np.pad(part, (0, length - len(part))) for part in polynomials])
    leading, rest = np.split(padded / denominator[0], [1])
    feedback, feedforward = rest[:, :1], rest[:, 1:]
    states = length - 1
    c = np.eye(1, states)
    d = leading[:, 1:]
    return System(np.eye(states, k=1) - feedback @ c, feedforward - feedback @ d, c, d)
