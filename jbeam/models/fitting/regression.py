"""Weighted least squares on spectral lines, for a given number of poles.

Once the poles and their input directions are known, all else is linear. Vector fitting moves
the poles from far away, and Levenberg-Marquardt steps then minimise the simulation error.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jbeam.models.fitting.lines import Lines
from jbeam.models.fitting.modal import Modal, count_states

# This is added to a normal matrix of unit diagonal, so that it can always be solved.
_ROUNDING = 1e-13
# One mode is expected to be at most this many times as large as the whole measured gain.
_LARGEST_TERM = 3.0
# No resonance is narrower than this share of the spacing of the lines.
_LEAST_WIDTH = 0.02
# A free body's squared gain falls with this power of the frequency.
_FREE_BODY = 4
# A pole below this share of the spacing may be as narrow as one there, but no narrower.
_SLOWEST = 0.02
# A residue's singular value above this share of the largest is another mode.
_RANK = 0.02


class Problem(NamedTuple):
    """The lines to fit, and how much each counts."""

    lines: Lines
    weights: np.ndarray
    """(outputs, lines): one over the noise of a line's real or imaginary part."""


class Shape(NamedTuple):
    """What is not linear in a model. A row of zeros in `b` leaves only that pole's transient."""

    poles: np.ndarray
    b: np.ndarray
    has_d: bool = True

    def without(self, index: int) -> "Shape":
        return Shape(np.delete(self.poles, index), np.delete(self.b, index, 0), self.has_d)


class Solution(NamedTuple):
    """The best linear coefficients of a shape.

    Attributes:
        shape: The poles and their input directions.
        columns: (coefficients, lines): what each coefficient adds to an output.
        normal: (outputs, coefficients, coefficients): the normal matrices, with the prior.
        coefficients: A row for each output, with its modes, its transients, D and the extra terms.
        residual: (outputs, lines): what the model leaves.
        cost: The weighted sum of squares, with the prior.
        records: How many transients each pole has.
    """

    shape: Shape
    columns: np.ndarray
    normal: np.ndarray
    coefficients: np.ndarray
    residual: np.ndarray
    cost: float
    records: int

    def complex_part(self, number: int) -> np.ndarray:
        """The modes' c (0) or their transients in a record (from 1), as (outputs, poles)."""
        states = count_states(self.shape.poles)
        return _joined(self.coefficients[:, number * states :], self.shape.poles)

    def model(self, delay: int) -> Modal:
        """Its modes that an input drives, behind the delay that the lines were given."""
        poles, b, has_d = self.shape
        inputs = b.shape[1]
        if has_d:
            first = count_states(poles) * (1 + self.records)
            d = self.coefficients[:, first : first + inputs]
        else:
            d = np.zeros((len(self.coefficients), inputs))
        driven = b.any(axis=1)
        return Modal(poles[driven], b[driven], self.complex_part(0)[:, driven], d, delay)


def solve(problem: Problem, shape: Shape) -> Solution:
    """The linear coefficients that fit best with these poles and directions."""
    lines, poles = problem.lines, shape.poles
    above, below = _fractions(lines, poles)
    modes = _real(above * (shape.b @ lines.u), below * (shape.b.conj() @ lines.u), poles)
    transients = [_real(above, below, poles) * start for start in lines.starts]
    feedthrough = [lines.u] if shape.has_d else []
    columns = np.vstack([modes, *transients, *feedthrough, lines.extra])
    prior = _prior(lines, poles, 1, len(columns))
    normal, x = _least_squares(problem, columns, prior)
    residual = lines.y - (x @ columns.view(float)).view(complex)
    cost = np.sum(np.abs(problem.weights * residual) ** 2) + np.sum(prior * x**2)
    return Solution(shape, columns, normal, x, residual, float(cost), len(lines.starts))


def relocate(problem: Problem, poles: np.ndarray) -> tuple[Shape, np.ndarray]:
    """One step of relaxed vector fitting: the new poles, and roughly the residual that is left."""
    lines = problem.lines
    columns, basis = _free_columns(lines, poles)
    size = len(columns)
    prior = _prior(lines, poles, len(lines.u), size)
    # The outputs times a function σ are fitted with the old poles, and the zeros of σ are the new
    # ones. Each output's own coefficients are eliminated, which leaves equations for σ alone.
    scaling = np.vstack([basis, np.ones_like(lines.z)])
    reduced = np.zeros((len(scaling), len(scaling)))
    maps = []
    products = _products(problem, columns, (y * scaling for y in lines.y))
    for product, ridge in zip(products, prior, strict=True):
        maps.append(_solve_normal(product[:size, :size] + np.diag(ridge), product[:size, size:]))
        reduced += product[size:, size:] - product[size:, :size] @ maps[-1]
        reduced += _ROUNDING * np.diag(np.diag(product)[size:])
    # The mean of σ is held at one, or else zero would fit best.
    mean = scaling.real.mean(axis=1)
    sigma = _solve_normal(reduced, mean[:, None])[:, 0]
    sigma /= mean @ sigma
    residual = lines.y - (np.array(maps) @ sigma @ columns) / (sigma @ scaling)

    zeros = _zeros_of(sigma, poles)
    moved = _stable(zeros[zeros.imag >= 0], lines)
    return Shape(moved, np.ones((len(moved), len(lines.u)), complex)), residual


def _zeros_of(sigma: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """The zeros of a sum of partial fractions, whose last coefficient is its constant."""
    count = len(poles)
    paired = np.flatnonzero(poles.imag)
    partners = count + np.arange(len(paired))
    a = np.diag(np.concatenate([poles.real, poles.real[paired]]))
    a[paired, partners] = poles.imag[paired]
    a[partners, paired] = -poles.imag[paired]
    constant = np.copysign(max(abs(sigma[-1]), 1e-8), sigma[-1])
    a[:count] -= 2 * sigma[:-1] / constant
    return np.linalg.eigvals(a).astype(complex)


def directed(problem: Problem, shape: Shape) -> Shape:
    """The input direction of each pole. A pole that has several becomes as many modes."""
    lines, poles = problem.lines, shape.poles
    inputs = len(lines.u)
    if inputs == 1:
        return shape
    columns, _ = _free_columns(lines, poles)
    _, x = _least_squares(problem, columns, _prior(lines, poles, inputs, len(columns)))
    residues = _joined(x[:, : inputs * count_states(poles)].reshape(len(x), inputs, -1), poles)
    modes = []
    for pole, residue in zip(poles, residues.transpose(2, 0, 1), strict=True):
        _, sizes, rows = np.linalg.svd(residue if pole.imag else residue.real, full_matrices=False)
        modes += [(pole, row) for row in rows[sizes >= _RANK * sizes[0]]]
    poles, b = (np.array(part, complex) for part in zip(*modes, strict=True))
    return Shape(poles, b)


def refine(problem: Problem, best: Solution, steps: int, enough: float) -> tuple[Solution, int]:
    """Move the poles and directions downhill, by at most `steps` Levenberg-Marquardt steps.

    It stops once a step gains less than `enough`, and also returns how many steps it took.
    """
    damping = 1e-4
    taken = 0
    while taken < steps and len(best.shape.poles):
        taken += 1
        curvature, slope, *_ = _linearised(problem, best, best.residual[:, None])
        while True:
            damped = curvature + damping * np.diag(np.diag(curvature))
            trial = solve(
                problem, _stepped(best.shape, _solve_normal(damped, slope), problem.lines)
            )
            if trial.cost < best.cost:
                break
            damping *= 30
            if damping > 100:
                return best, taken
        gain = best.cost - trial.cost
        best = trial
        damping = max(damping / 10, 1e-9)
        if gain < enough:
            break
    return best, taken


def _stepped(shape: Shape, step: np.ndarray, lines: Lines) -> Shape:
    """The shape after a step, with stable poles in the upper half and directions of unit length."""
    poles, b, has_d = shape
    moves = _joined(step.reshape(-1, count_states(poles)), poles)
    turned = b + moves[1:].T if len(moves) > 1 else b
    turned = turned / np.maximum(np.linalg.norm(turned, axis=1, keepdims=True), 1e-300)
    moved = _stable(poles + moves[0], lines)
    turned = np.where(moved.imag[:, None] < 0, turned.conj(), turned)
    return Shape(moved.real + 1j * np.abs(moved.imag), turned, has_d)


def refitted(problem: Problem, at: Solution, errors: np.ndarray) -> Iterator[Solution]:
    """The shape and coefficients after each small change of the outputs (outputs, changes, lines).

    The residual and the cost are left stale.
    """
    curvature, slope, coupling, overlap = _linearised(problem, at, errors)
    steps = _solve_normal(curvature, slope - np.einsum("ocu,oce->ue", coupling, overlap))
    changes = _solve_normal(at.normal, overlap) - coupling @ steps
    poles, b, has_d = at.shape
    inputs = b.shape[1]
    for step, change in zip(steps.T, changes.transpose(2, 0, 1), strict=True):
        # A single input has no direction to turn, so only the poles move.
        moves = _joined(step.reshape(1 + inputs if inputs > 1 else 1, -1), poles)
        turned = b + moves[1:].T if inputs > 1 else b
        shape = Shape(poles + moves[0], turned, has_d)
        yield at._replace(shape=shape, coefficients=at.coefficients + change)


def rises(solution: Solution, parts: int) -> np.ndarray:
    """What χ² would rise by without each pole.

    With `parts` = 1 only the pole's mode is taken away. Each further part is one of its transients.
    """
    x = solution.coefficients
    covariance = _solve_normal(solution.normal, np.eye(x.shape[1]))
    owners = _owners(solution.shape.poles, parts)
    places = (np.flatnonzero(owners == index) for index in range(len(solution.shape.poles)))
    blocks = ((covariance[:, own][:, :, own], x[:, own, None]) for own in places)
    return np.array([np.sum(values * _solve_normal(block, values)) for block, values in blocks])


def without(solution: Solution, index: int, parts: int) -> Solution:
    """The shape and coefficients without one pole. The residual and the cost are left stale."""
    own = np.flatnonzero(_owners(solution.shape.poles, parts) == index)
    kept = np.delete(np.arange(solution.normal.shape[1]), own)
    right = (solution.normal @ solution.coefficients[..., None])[:, kept]
    normal = solution.normal[:, kept][:, :, kept]
    x = _solve_normal(normal, right)[..., 0]
    return solution._replace(shape=solution.shape.without(index), normal=normal, coefficients=x)


def _owners(poles: np.ndarray, parts: int) -> np.ndarray:
    """The pole of each linear coefficient."""
    return np.tile(np.append(np.arange(len(poles)), np.flatnonzero(poles.imag)), parts)


def _solve_normal(normal: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve symmetric equations whose unknowns differ greatly in size. Some may have no effect."""
    scale = np.sqrt(np.abs(np.diagonal(normal, axis1=-2, axis2=-1)))[..., None]
    scale = np.where(scale > 0, scale, 1)
    unit = normal / scale / scale.swapaxes(-1, -2) + _ROUNDING * np.eye(normal.shape[-1])
    return np.linalg.solve(unit, right / scale) / scale


class _Equations(NamedTuple):
    """Gauss-Newton equations for some errors, with the linear coefficients projected out.

    The unknowns are the real and imaginary parts of the poles, and then of each input's direction.
    """

    curvature: np.ndarray
    slope: np.ndarray
    """(unknowns, errors): what each unknown has in common with each error."""
    coupling: np.ndarray
    """(outputs, coefficients, unknowns): how the best coefficients fall as an unknown rises."""
    overlap: np.ndarray
    """(outputs, coefficients, errors): what each coefficient has in common with each error."""


def _linearised(problem: Problem, at: Solution, errors: np.ndarray) -> _Equations:
    """Kaufman's equations of variable projection, for `errors` as (outputs, errors, lines)."""
    lines = problem.lines
    poles, b, _ = at.shape
    above, below = _fractions(lines, poles)
    forced_above, forced_below = b @ lines.u, b.conj() @ lines.u
    is_driven = b.any(axis=1, keepdims=True)

    def slopes(output: int) -> np.ndarray:
        """How one output changes with each unknown, and below those rows its errors."""
        c = at.complex_part(0)[output, :, None] * is_driven
        upper, lower = c * forced_above, c.conj() * forced_below
        for number, start in enumerate(lines.starts, 1):
            transient = at.complex_part(number)[output, :, None]
            upper = upper + transient * start
            lower = lower + transient.conj() * start
        parts = [_real(upper * above**2, lower * below**2, poles)]
        if len(lines.u) > 1:
            basis = _real(c * above, c.conj() * below, poles)
            parts += [basis * u for u in lines.u]
        return np.vstack([*parts, errors[output]])

    curvature = np.zeros(())
    slope = np.zeros(())
    couplings, overlaps = [], []
    for output, weights in enumerate(np.repeat(problem.weights, 2, axis=1)):
        own = slopes(output).view(float) * weights
        size = len(own) - errors.shape[1]
        cross, overlap = np.hsplit(at.columns.view(float) @ (own * weights).T, [size])
        couplings.append(_solve_normal(at.normal[output], cross))
        overlaps.append(overlap)
        curvature = curvature + own[:size] @ own[:size].T - cross.T @ couplings[-1]
        slope = slope + own[:size] @ own[size:].T
    return _Equations(curvature, slope, np.array(couplings), np.array(overlaps))


def _fractions(lines: Lines, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """1 / (z − p) for each pole above the real axis, and for its conjugate below it."""
    return 1 / (lines.z - poles[:, None]), 1 / (lines.z - poles.conj()[:, None])


def _real(above: np.ndarray, below: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """The columns for the real parts of x in x · above + conj(x) · below, then for the imaginary.

    The x of a real pole has no imaginary part.
    """
    paired = poles.imag != 0
    return np.vstack([above + below, 1j * (above[paired] - below[paired])])


def _joined(parts: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """The complex numbers whose parts `_real` lays out, along the last axis."""
    values = parts[..., : len(poles)].astype(complex)
    values[..., poles.imag != 0] += 1j * parts[..., len(poles) : count_states(poles)]
    return values


def _free_columns(lines: Lines, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns of a model whose residues are full matrices, and its partial fractions."""
    basis = _real(*_fractions(lines, poles), poles)
    drives = [*lines.u, *lines.starts]
    return np.vstack([*(basis * drive for drive in drives), lines.u, lines.extra]), basis


def _least_squares(
    problem: Problem, columns: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each output's normal matrix with its prior, and its best coefficients of the columns."""
    products = np.array(list(_products(problem, columns, problem.lines.y[:, None])))
    normal = products[:, :-1, :-1] + prior[..., None] * np.eye(len(columns))
    return normal, _solve_normal(normal, products[:, :-1, -1:])[..., 0]


def _products(
    problem: Problem, columns: np.ndarray, own: Iterator[np.ndarray] | np.ndarray
) -> Iterator[np.ndarray]:
    """For each output, the weighted inner products of the common columns and its own."""
    # Seen as floats, each line is a real and an imaginary part, which share its weight.
    for weights, more in zip(np.repeat(problem.weights, 2, axis=1), own, strict=True):
        weighted = np.vstack([columns, more]).view(float)
        weighted *= weights
        yield weighted @ weighted.T


def _prior(lines: Lines, poles: np.ndarray, repeats: int, size: int) -> np.ndarray:
    """A weak penalty on each mode's energy. It keeps the model tame where nothing was measured."""
    gains = np.sum(np.abs(lines.y) ** 2, axis=1) / np.sum(np.abs(lines.u) ** 2)
    owners = np.concatenate([poles, poles[poles.imag != 0]])
    energy = 2 / (1 - np.abs(owners) ** 2)
    # A free body does have nearly all of its energy below the first line.
    energy *= np.minimum(np.abs(1 - owners) / lines.resolution, 1) ** _FREE_BODY
    penalty = np.pad(np.tile(energy, repeats), (0, size - repeats * len(energy)))
    return penalty / (_LARGEST_TERM**2 * gains[:, None])


def _stable(poles: np.ndarray, lines: Lines) -> np.ndarray:
    """The poles reflected into the unit circle, and no sharper than the lines could show."""
    radius = np.maximum(np.abs(poles), 1e-12)
    # A free body's poles lie far below the first line, where so much width would turn its phase.
    reach = np.clip(np.abs(np.angle(poles)), _SLOWEST * lines.resolution, lines.resolution)
    inside = np.minimum(np.minimum(radius, 1 / radius), 1 - _LEAST_WIDTH * reach)
    return poles * inside / radius
