"""Well-scaled blocks from state-space matrices, however their states were scaled or ordered."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from jbeam.linear.resolvent import continuous_poles, resolve
from jbeam.models.caching import cached

_MAX_CONDITION = 1e7  # of the eigenvectors
_AGREEMENT = 1e-6  # of the modal response with the original one, relative
_ROUNDING = 10 * np.finfo(float).eps
_PROBES = 5


class System(NamedTuple):
    """A, B, C and D."""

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
    """A with its states in `order` and divided by `scales`, and one pole of each complex pair."""

    balanced: np.ndarray
    order: np.ndarray
    scales: np.ndarray
    poles: np.ndarray
    vectors: np.ndarray


@cached
def spectrum(a: np.ndarray) -> Spectrum:
    # Parts that only feed one another are made block triangular. Each then keeps its own poles
    # exactly, and no rounding error passes between parts of different scale.
    _, parts = connected_components(a != 0, connection="strong")
    order = np.argsort(-parts, kind="stable")
    a, parts = a[np.ix_(order, order)], parts[order]
    # The diagonal is left out, because that of a discrete model would hide any imbalance.
    within = np.where(parts[:, None] == parts, a - np.diag(np.diag(a)), 0)
    scales = _balancing(within)
    scales = scales * _balancing(a * scales / scales[:, None])
    balanced = a * scales / scales[:, None]
    poles, vectors = scipy.linalg.eig(balanced)
    upper = poles.imag >= 0
    return Spectrum(balanced, order, scales, poles[upper], vectors[:, upper])


def _balancing(a: np.ndarray) -> np.ndarray:
    return scipy.linalg.lapack.dgebal(a, scale=True, permute=False)[3]


def dense_block(system: System) -> Blocks:
    balanced, order, scales, _, _ = spectrum(system.a)
    b, c = system.b[order].T / scales, system.c[:, order] * scales
    return Blocks(balanced[..., None], b[..., None], c[..., None])


def decomposed(
    system: System, sample_time: float | None, modes: int | None
) -> tuple[Blocks | None, np.ndarray]:
    """2 × 2 blocks of the lowest `modes`, or None if they would not be accurate, and whether each
    input moves each output through the states.
    """
    poles, dense = spectrum(system.a).poles, dense_block(system)
    points = _probes(poles, sample_time)
    original, rounding = _eliminated(dense, points)
    size = np.abs(original)
    reaches = (size > rounding).any(axis=0)
    order = np.argsort(np.abs(continuous_poles(poles, sample_time)), kind="stable")
    modal = _modal_blocks(dense, spectrum(system.a), [order, order[:modes]])
    allowed = _AGREEMENT * (size + _AGREEMENT * size.max(axis=(0, 1)))
    if not modal or not (np.abs(_response(modal[0], points) - original) <= allowed).all():
        return None, reaches
    return modal[1], reaches & _response(modal[1], points).any(axis=0)


def _modal_blocks(dense: Blocks, spectrum: Spectrum, choices: list[np.ndarray]) -> list[Blocks]:
    """The blocks of each choice of poles. A complex pair is one block, and a real pole is half."""
    poles, vectors = spectrum.poles, spectrum.vectors
    paired = poles.imag > 0
    basis = np.hstack([vectors.real, vectors[:, paired].imag])
    if not np.linalg.cond(basis, 1) < _MAX_CONDITION:
        return []
    # An extra state, which nothing drives or reads, fills the block of an odd real pole.
    b = np.pad(np.linalg.solve(basis, dense.b[..., 0].T).T, ((0, 0), (0, 1)))
    c = np.pad(dense.c[..., 0] @ basis, ((0, 0), (0, 1)))
    partner = np.where(paired, len(poles) + np.cumsum(paired) - 1, -1)

    # Each mode is scaled so that it is driven as strongly as it is read.
    both = np.array([np.arange(len(poles)), partner])
    driven, read = (np.frexp(np.abs(part[:, both]).max(axis=(0, 1)))[1] for part in (b, c))
    shift = (read - driven) // 2
    shift = np.hstack([shift, shift[paired], 0])
    b, c = np.ldexp(b, shift), np.ldexp(c, -shift)

    def blocks(chosen: np.ndarray) -> Blocks:
        pairs, real = chosen[paired[chosen]], chosen[~paired[chosen]]
        real = np.append(real, [-1] * (len(real) % 2)).astype(int)
        states = np.hstack([[pairs, partner[pairs]], real.reshape(2, -1)])
        own = np.where(states[1] < 0, states[0], states[1])
        first = poles[states[0]]
        second = np.append(poles[pairs].real, poles[own[len(pairs) :]].real)
        a = np.array([[first.real, first.imag], [-first.imag, second]])
        return Blocks(a, b[:, states], c[:, states])

    return list(map(blocks, choices))


def _probes(poles: np.ndarray, sample_time: float | None) -> np.ndarray:
    """A few points of the s- or z-plane at which to test a model, off any undamped pole."""
    rates = np.abs(continuous_poles(poles, sample_time and 1.0))
    rates = rates[rates > 0] if rates.any() else np.ones(1)
    if sample_time is not None:
        return 1.0001 * np.exp(1j * np.geomspace(min(0.01, rates.min()), 3, _PROBES))
    return (0.01 + 1j) * np.geomspace(rates.min(), min(rates.max(), 100 * rates.min()), _PROBES)


def _response(blocks: Blocks, points: np.ndarray) -> np.ndarray:
    """C (s I − A)⁻¹ B, laid out (points, outputs, inputs)."""
    return np.einsum("rib,pvib->prv", blocks.c, resolve(blocks.a, blocks.b, points))


def _eliminated(dense: Blocks, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The response by elimination, which shares no rounding error with the eigenvectors, and how
    far the rounding of each entry of s I − A could move it. Neither depends on the states' scales.
    """
    a, b, c = (part[..., 0] for part in dense)
    responses, roundings = [], []
    for point in points:
        factors = scipy.linalg.lu_factor(shifted := point * np.eye(len(a)) - a)
        states, weights = (scipy.linalg.lu_solve(factors, *how) for how in ((b.T,), (c.T, 1)))
        responses.append(c @ states)
        roundings.append(_ROUNDING * np.abs(weights.T) @ np.abs(shifted) @ np.abs(states))
    return np.stack(responses), np.stack(roundings)
