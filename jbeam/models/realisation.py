"""Well-scaled blocks from state-space matrices, however their states were scaled or ordered."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from jbeam.linear.resolvent import continuous_poles, resolve
from jbeam.models.caching import cached

# Eigenvectors with a larger condition number give no accurate modal form.
_MAX_CONDITION = 1e7
# The modal form must give the original response to within this share of it.
_AGREEMENT = 1e-6
_ROUNDING = 10 * np.finfo(float).eps
# The two responses are compared at this many points.
_PROBES = 5
# The last state of a modal form fills the block of a real pole that is left over.
_SPARE_STATE = -1


class System(NamedTuple):
    """The state-space matrices A, B, C and D."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray


class Blocks(NamedTuple):
    """A, B and C in the layout of `LinearPlant`."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray


class Spectrum(NamedTuple):
    """The eigenvalues of a state matrix, and the balanced form that they were found from.

    Attributes:
        balanced: The matrix with its states in `order` and divided by `scales`.
        order: The original index of each state.
        scales: A power of two for each state.
        poles: The real ones, and one of each complex pair.
        vectors: The eigenvector of each pole, as a column.
    """

    balanced: np.ndarray
    order: np.ndarray
    scales: np.ndarray
    poles: np.ndarray
    vectors: np.ndarray


@cached
def spectrum(a: np.ndarray) -> Spectrum:
    """The poles of a state matrix, as accurate as reordering and scaling its states make them."""
    # Parts that only feed one another are made block triangular. Each then keeps its own poles
    # exactly, and no rounding error passes between parts of different scale.
    _, parts = connected_components(a != 0, connection="strong")
    order = np.argsort(-parts, kind="stable")
    a = a[np.ix_(order, order)]
    parts = parts[order]
    # The diagonal is left out, because that of a discrete model would hide any imbalance.
    within = np.where(parts[:, None] == parts, a - np.diag(np.diag(a)), 0)
    scales = _balancing(within)
    scales = scales * _balancing(a * scales / scales[:, None])
    balanced = a * scales / scales[:, None]
    poles, vectors = scipy.linalg.eig(balanced)
    upper = poles.imag >= 0
    return Spectrum(balanced, order, scales, poles[upper], vectors[:, upper])


def _balancing(a: np.ndarray) -> np.ndarray:
    """The scales of the states that give each row the size of its column."""
    return scipy.linalg.lapack.dgebal(a, scale=True, permute=False)[3]


def dense_block(system: System) -> Blocks:
    """The whole system as one block, with balanced states."""
    balanced, order, scales, _, _ = spectrum(system.a)
    b = system.b[order].T / scales
    c = system.c[:, order] * scales
    return Blocks(balanced[..., None], b[..., None], c[..., None])


def decomposed(
    system: System, sample_time: float | None, modes: int | None
) -> tuple[Blocks | None, np.ndarray]:
    """Split a system into its modes, and test the result against the original response.

    Args:
        system: Continuous or discrete.
        sample_time: In seconds, or None if the system is continuous.
        modes: How many of the lowest modes to keep, or None for all.

    Returns:
        The 2 × 2 blocks, or None if they would not be accurate. Then, as (outputs, inputs),
        whether each input moves each output through the states.
    """
    eigen = spectrum(system.a)
    dense = dense_block(system)
    points = _probes(eigen.poles, sample_time)
    original, rounding = _eliminated(dense, points)
    size = np.abs(original)
    reaches = (size > rounding).any(axis=0)

    form = _modal_form(dense, eigen)
    if form is None:
        return None, reaches
    slowest_first = np.argsort(np.abs(continuous_poles(eigen.poles, sample_time)), kind="stable")
    error = np.abs(_response(form.blocks(slowest_first), points) - original)
    allowed = _AGREEMENT * (size + _AGREEMENT * size.max(axis=(0, 1)))
    if not (error <= allowed).all():
        return None, reaches
    kept = form.blocks(slowest_first[:modes])
    return kept, reaches & _response(kept, points).any(axis=0)


class _ModalForm(NamedTuple):
    """A system in the real coordinates of its modes.

    Each pole has the state of its own index, and a complex one has a second state further on. The
    very last state is a spare, which nothing drives or reads.

    Attributes:
        poles: The real ones, and one of each complex pair.
        partner: The second state of each pole. A real pole has the spare.
        b: (inputs, states).
        c: (outputs, states).
    """

    poles: np.ndarray
    partner: np.ndarray
    b: np.ndarray
    c: np.ndarray

    def blocks(self, chosen: np.ndarray) -> Blocks:
        """The blocks of the poles at these indices. A complex pair is one, and a real pole half."""
        is_pair = self.poles[chosen].imag > 0
        pairs, real = chosen[is_pair], chosen[~is_pair]
        if len(real) % 2:
            real = np.append(real, _SPARE_STATE)
        # The two states of each block stand in a column.
        states = np.hstack([[pairs, self.partner[pairs]], real.reshape(2, -1)])
        # The spare state takes the pole of the state that shares its block.
        second_real = np.where(states[1] == _SPARE_STATE, states[0], states[1])[len(pairs) :]
        first = self.poles[states[0]]
        second = np.append(self.poles[pairs].real, self.poles[second_real].real)
        a = np.array([[first.real, first.imag], [-first.imag, second]])
        return Blocks(a, self.b[:, states], self.c[:, states])


def _modal_form(dense: Blocks, eigen: Spectrum) -> _ModalForm | None:
    """The modal form, or None if the eigenvectors are too nearly parallel to give one."""
    poles, vectors = eigen.poles, eigen.vectors
    paired = poles.imag > 0
    basis = np.hstack([vectors.real, vectors[:, paired].imag])
    if not np.linalg.cond(basis, 1) < _MAX_CONDITION:
        return None
    spare_column = ((0, 0), (0, 1))
    b = np.pad(np.linalg.solve(basis, dense.b[..., 0].T).T, spare_column)
    c = np.pad(dense.c[..., 0] @ basis, spare_column)
    partner = np.where(paired, len(poles) + np.cumsum(paired) - 1, _SPARE_STATE)

    # Each mode is scaled by a power of two, so that it is driven as strongly as it is read.
    both = np.array([np.arange(len(poles)), partner])
    _, driven_exponent = np.frexp(np.abs(b[:, both]).max(axis=(0, 1)))
    _, read_exponent = np.frexp(np.abs(c[:, both]).max(axis=(0, 1)))
    shift = (read_exponent - driven_exponent) // 2
    shift = np.hstack([shift, shift[paired], 0])
    return _ModalForm(poles, partner, np.ldexp(b, shift), np.ldexp(c, -shift))


def _probes(poles: np.ndarray, sample_time: float | None) -> np.ndarray:
    """A few points of the s- or z-plane at which to test a model, off any undamped pole."""
    # The rates of a discrete system are taken in radians a sample.
    rates = np.abs(continuous_poles(poles, sample_time and 1.0))
    rates = rates[rates > 0] if rates.any() else np.ones(1)
    if sample_time is not None:
        return 1.0001 * np.exp(1j * np.geomspace(min(0.01, rates.min()), 3, _PROBES))
    return (0.01 + 1j) * np.geomspace(rates.min(), min(rates.max(), 100 * rates.min()), _PROBES)


def _response(blocks: Blocks, points: np.ndarray) -> np.ndarray:
    """C (s I − A)⁻¹ B, laid out (points, outputs, inputs)."""
    return np.einsum("rib,pvib->prv", blocks.c, resolve(blocks.a, blocks.b, points))


def _eliminated(dense: Blocks, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The response by elimination, and how far the rounding of s I − A could move it.

    Elimination shares no rounding error with the eigenvectors, so it can test them. Neither result
    depends on the scales of the states.
    """
    a, b, c = (part[..., 0] for part in dense)
    responses, roundings = [], []
    for point in points:
        shifted = point * np.eye(len(a)) - a
        factors = scipy.linalg.lu_factor(shifted)
        states = scipy.linalg.lu_solve(factors, b.T)
        weights = scipy.linalg.lu_solve(factors, c.T, trans=1)
        responses.append(c @ states)
        roundings.append(_ROUNDING * np.abs(weights.T) @ np.abs(shifted) @ np.abs(states))
    return np.stack(responses), np.stack(roundings)
