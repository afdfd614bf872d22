"""Weighted least squares on spectral lines, for a given number of poles.

Once the poles and their input directions are known, all else is linear. Vector fitting moves
the poles from far away, and Levenberg-Marquardt steps then minimise the simulation error.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jbeam.models.fitting.lines import Lines
from jbeam.models.fitting.modal import Modal, count_states

_ROUNDING = 1e-13  # added to a normal matrix of unit diagonal
_LARGEST_TERM = 3.0  # the expected size of one mode, in units of the whole measured gain
_LEAST_WIDTH = 0.02  # of a resonance, in line spacings
_FREE_BODY = 4  # the power of the frequency by which a free body's squared gain falls
_SLOWEST = 0.02  # in line spacings: a pole below it may be as narrow as one there
_RANK = 0.02  # a residue's singular value above this share of the largest is another mode


class Problem(NamedTuple):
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
    """The linear coefficients of a shape, a row for each output: modes, transients, D, extra."""

    shape: Shape
    columns: np.ndarray
    normal: np.ndarray
    coefficients: np.ndarray
    residual: np.ndarray
    cost: float
    records: int
    """How many transients each pole has."""

    def complex_part(self, number: int) -> np.ndarray:
        """The modes' c (0) or their transients in a record (from 1), as (outputs, poles)."""
        states = count_states(self.shape.poles)
        return _joined(self.coefficients[:, number * states :], self.shape.poles)

    def model(self, delay: int) -> Modal:
        """Its modes that an input drives, behind the delay that the lines were given."""
        poles, b, has_d = self.shape
        d = self.coefficients[:, count_states(poles) * (1 + self.records) :][:, : b.shape[1]]
        d = d if has_d else np.zeros((len(d), b.shape[1]))
        driven = b.any(axis=1)
        return Modal(poles[driven], b[driven], self.complex_part(0)[:, driven], d, delay)


def solve(problem: Problem, shape: Shape) -> Solution:
    lines, poles = problem.lines, shape.poles
    above, below = _fractions(lines, poles)
    parts = [_real(above * (shape.b @ lines.u), below * (shape.b.conj() @ lines.u), poles)]
    parts += [_real(above, below, poles) * start for start in lines.starts]
    columns = np.vstack([*parts, *[lines.u] * shape.has_d, lines.extra])
    prior = _prior(lines, poles, 1, len(columns))
    products = np.array(list(_products(problem, columns, lines.y[:, None])))
    normal = products[:, :-1, :-1] + prior[..., None] * np.eye(len(columns))
    x = solve_normal(normal, products[:, :-1, -1:])[..., 0]
    residual = lines.y - (x @ columns.view(float)).view(complex)
    cost = np.sum(np.abs(problem.weights * residual) ** 2) + np.sum(prior * x**2)
    return Solution(shape, columns, normal, x, residual, float(cost), len(lines.starts))


def relocate(problem: Problem, poles: np.ndarray) -> tuple[Shape, np.ndarray]:
    """One step of relaxed vector fitting: the new poles, and roughly the residual that is left."""
    lines = problem.lines
    columns, basis = _free_columns(lines, poles)
    size, prior = len(columns), _prior(lines, poles, len(lines.u), len(columns))
    scaling = np.vstack([basis, np.ones_like(lines.z)])
    reduced, maps = np.zeros((len(scaling),) * 2), []
    products = _products(problem, columns, (y * scaling for y in lines.y))
    for product, ridge in zip(products, prior, strict=True):
        maps.append(solve_normal(product[:size, :size] + np.diag(ridge), product[:size, size:]))
        reduced += product[size:, size:] - product[size:, :size] @ maps[-1]
        reduced += _ROUNDING * np.diag(np.diag(product)[size:])
    mean = scaling.real.mean(axis=1)
    sigma = solve_normal(reduced, mean[:, None])[:, 0]
    sigma /= mean @ sigma
    residual = lines.y - (np.array(maps) @ sigma @ columns) / (sigma @ scaling)

    paired, count = np.flatnonzero(poles.imag), len(poles)
    partners = count + np.arange(len(paired))
    a = np.diag(np.concatenate([poles.real, poles.real[paired]]))
    a[paired, partners], a[partners, paired] = poles.imag[paired], -poles.imag[paired]
    a[:count] -= 2 * sigma[:-1] / np.copysign(max(abs(sigma[-1]), 1e-8), sigma[-1])
    zeros = np.linalg.eigvals(a).astype(complex)
    moved = _stable(zeros[zeros.imag >= 0], lines)
    return Shape(moved, np.ones((len(moved), len(lines.u)), complex)), residual


def directed(problem: Problem, shape: Shape) -> Shape:
    """The input direction of each pole. A pole that has several becomes as many modes."""
    lines, poles, inputs = problem.lines, shape.poles, len(problem.lines.u)
    if inputs == 1:
        return shape
    columns, _ = _free_columns(lines, poles)
    products = np.array(list(_products(problem, columns, lines.y[:, None])))
    ridge = _prior(lines, poles, inputs, len(columns))[..., None] * np.eye(len(columns))
    x = solve_normal(products[:, :-1, :-1] + ridge, products[:, :-1, -1:])[..., 0]
    residues = _joined(x[:, : inputs * count_states(poles)].reshape(len(x), inputs, -1), poles)
    modes = []
    for pole, residue in zip(poles, residues.transpose(2, 0, 1), strict=True):
        _, sizes, rows = np.linalg.svd(residue if pole.imag else residue.real, False)
        modes += [(pole, row) for row in rows[sizes >= _RANK * sizes[0]]]
    poles, b = (np.array(part, complex) for part in zip(*modes, strict=True))
    return Shape(poles, b)


def refine(problem: Problem, best: Solution, steps: int, enough: float) -> tuple[Solution, int]:
    """Move the poles and directions downhill until a step gains under `enough`, and count steps."""
    damping, taken = 1e-4, 0
    while taken < steps and len(best.shape.poles):
        taken += 1
        curvature, slope, *_ = _linearised(problem, best, best.residual[:, None])
        poles, b, has_d = best.shape
        while True:
            damped = curvature + damping * np.diag(np.diag(curvature))
            step = solve_normal(damped, slope).reshape(-1, count_states(poles))
            moves = _joined(step, poles)
            turned = b + moves[1:].T if len(moves) > 1 else b
            turned = turned / np.maximum(np.linalg.norm(turned, axis=1, keepdims=True), 1e-300)
            moved = _stable(poles + moves[0], problem.lines)
            turned = np.where(moved.imag[:, None] < 0, turned.conj(), turned)
            trial = solve(problem, Shape(moved.real + 1j * np.abs(moved.imag), turned, has_d))
            if trial.cost < best.cost:
                break
            damping *= 30
            if damping > 100:
                return best, taken
        gain, best, damping = best.cost - trial.cost, trial, max(damping / 10, 1e-9)
        if gain < enough:
            break
    return best, taken


def refitted(problem: Problem, at: Solution, errors: np.ndarray) -> Iterator[Solution]:
    """The shape and coefficients after each small change of the outputs (outputs, changes, lines).

    The residual and the cost are left stale.
    """
    curvature, slope, coupling, overlap = _linearised(problem, at, errors)
    steps = solve_normal(curvature, slope - np.einsum("ocu,oce->ue", coupling, overlap))
    changes = solve_normal(at.normal, overlap) - coupling @ steps
    poles, b, has_d = at.shape
    inputs = b.shape[1]
    for step, change in zip(steps.T, changes.transpose(2, 0, 1), strict=True):
        moves = _joined(step.reshape(1 + inputs * (inputs > 1), -1), poles)
        turned = b + moves[1:].T if inputs > 1 else b
        shape = Shape(poles + moves[0], turned, has_d)
        yield at._replace(shape=shape, coefficients=at.coefficients + change)


def rises(solution: Solution, parts: int) -> np.ndarray:
    """What χ² would rise by without each pole's mode (`parts` = 1), or its transients too."""
    x = solution.coefficients
    covariance = solve_normal(solution.normal, np.eye(x.shape[1]))
    owners = _owners(solution.shape.poles, parts)
    places = (np.flatnonzero(owners == index) for index in range(len(solution.shape.poles)))
    blocks = ((covariance[:, own][:, :, own], x[:, own, None]) for own in places)
    return np.array([np.sum(values * solve_normal(block, values)) for block, values in blocks])


def without(solution: Solution, index: int, parts: int) -> Solution:
    """The shape and coefficients without one pole. The residual and the cost are left stale."""
    own = np.flatnonzero(_owners(solution.shape.poles, parts) == index)
    kept = np.delete(np.arange(solution.normal.shape[1]), own)
    right = (solution.normal @ solution.coefficients[..., None])[:, kept]
    normal = solution.normal[:, kept][:, :, kept]
    x = solve_normal(normal, right)[..., 0]
    return solution._replace(shape=solution.shape.without(index), normal=normal, coefficients=x)


def _owners(poles: np.ndarray, parts: int) -> np.ndarray:
    """The pole of each linear coefficient."""
    return np.tile(np.append(np.arange(len(poles)), np.flatnonzero(poles.imag)), parts)


def solve_normal(normal: np.ndarray, right: np.ndarray) -> np.ndarray:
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
    """The equations of Kaufman, for `errors` in the outputs, as (outputs, errors, lines)."""
    lines, (poles, b, _) = problem.lines, at.shape
    above, below = _fractions(lines, poles)
    forced_above, forced_below = b @ lines.u, b.conj() @ lines.u
    is_driven = b.any(axis=1, keepdims=True)

    def slopes(output: int) -> np.ndarray:
        c = at.complex_part(0)[output, :, None] * is_driven
        upper, lower = c * forced_above, c.conj() * forced_below
        for number, start in enumerate(lines.starts, 1):
            transient = at.complex_part(number)[output, :, None]
            upper, lower = upper + transient * start, lower + transient.conj() * start
        parts = [_real(upper * above**2, lower * below**2, poles)]
        if len(lines.u) > 1:
            basis = _real(c * above, c.conj() * below, poles)
            parts += [basis * u for u in lines.u]
        return np.vstack([*parts, errors[output]])

    curvature, slope, couplings, overlaps = np.zeros(()), np.zeros(()), [], []
    for output, weights in enumerate(np.repeat(problem.weights, 2, axis=1)):
        own = slopes(output).view(float) * weights
        size = len(own) - errors.shape[1]
        cross, overlap = np.hsplit(at.columns.view(float) @ (own * weights).T, [size])
        couplings.append(solve_normal(at.normal[output], cross))
        overlaps.append(overlap)
        curvature = curvature + own[:size] @ own[:size].T - cross.T @ couplings[-1]
        slope = slope + own[:size] @ own[size:].T
    return _Equations(curvature, slope, np.array(couplings), np.array(overlaps))


def _fractions(lines: Lines, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return 1 / (lines.z - poles[:, None]), 1 / (lines.z - poles.conj()[:, None])


def _real(above: np.ndarray, below: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """The columns of the real parts of x in x · above + conj(x) · below, then the imaginary."""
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


def _products(
    problem: Problem, columns: np.ndarray, own: Iterator[np.ndarray] | np.ndarray
) -> Iterator[np.ndarray]:
    """For each output, the weighted inner products of the common columns and its own."""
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
    """Reflected into the unit circle, and no sharper than the lines could show."""
    radius = np.maximum(np.abs(poles), 1e-12)
    # A free body's poles lie far below the first line, where so much width would turn its phase.
    reach = np.clip(np.abs(np.angle(poles)), _SLOWEST * lines.resolution, lines.resolution)
    inside = np.minimum(np.minimum(radius, 1 / radius), 1 - _LEAST_WIDTH * reach)
    return poles * inside / radius
