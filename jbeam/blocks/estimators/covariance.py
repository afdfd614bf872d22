"""Recursive least squares on the covariance P itself. It is the fastest, and serves float64.

A sample's update of P waits until the next sample reads P, as it does in the C. A GPU then makes
both in one pass over P, and most of its time goes into such passes.

Derivatives go through the information matrix R = P⁻¹, which is a plain sum over the observations,
so reverse mode stores no P. The tangents that travel with a `CovarianceState` are therefore not
those of its values: θ carries R dθ, and P carries a matrix D with dR = D + Dᵀ. Read θ only through
`read` or `coefficients`, whose tangents are the usual ones.

Higher derivatives are JAX's own. For that, each rule calls only plain functions, and θ and P start
from constants, so that no tangent of one kind can meet one of the other.
"""

import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jbeam.blocks.estimators.base import (
    TWO_DIGITS,
    AbstractEstimator,
    Observation,
    Reading,
    Row,
    informed,
    scaled,
)
from jbeam.blocks.history import kept, padded
from jbeam.blocks.stages.listing import Listing


class Pending(NamedTuple):
    """An update that P has yet to get: it grows, and then loses each share · gainᵀ gain."""

    waiting: Bool[Array, ""]
    """If it is false, the other fields would leave P as it is."""
    growth: Float[Array, ""] | None
    """1 / λ, or None without forgetting."""
    shares: list[Float[Array, ""]]
    gains: list[Float[Array, " columns"]]


class CovarianceState(NamedTuple):
    """The estimate. The module's docstring says what its tangents are."""

    theta: Float[Array, " n"]
    matrix: Float[Array, "n columns"]
    """The covariance P over its initial value, padded with zero columns, but for `pending`."""
    pending: Pending
    information: Float[Array, " n"]
    """As `informed` keeps it."""
    scale: Float[Array, ""]
    """Of every weight: the initial covariance. To a derivative, forgetting makes it grow."""


class CovarianceEstimator(AbstractEstimator[CovarianceState]):
    """The usual update, P ← P − P φᵀ φ P / (1 / weight + φ P φᵀ), with one pass over P a sample."""

    c_template: ClassVar[str] = "covariance.c.j2"

    def init(self) -> CovarianceState:
        dtype = self.initial_covariance.dtype
        zeros = jnp.zeros(self.size, dtype)
        identity = padded(jnp.eye(self.size, dtype=dtype))
        nothing_pending = Pending(
            waiting=jnp.asarray(False),
            growth=jnp.ones((), dtype) if self.forgets else None,
            shares=[jnp.zeros((), dtype)] * self.observations,
            gains=[padded(zeros)] * self.observations,
        )
        return CovarianceState(zeros, identity, nothing_pending, zeros, self.initial_covariance)

    def coefficients(self, state: CovarianceState) -> Array:
        return _coefficients(state.theta, state.matrix, state.pending)

    def read(
        self, state: CovarianceState, rows: Sequence[Row], needed: Array
    ) -> tuple[CovarianceState, list[Reading]]:
        matrix, gains = _sweep(state.matrix, state.pending, rows, needed)
        gains = [kept(gain) for gain in gains]
        values = _values(state.theta, rows, gains)
        return state._replace(matrix=matrix), list(map(Reading, rows, values, gains))

    def update(
        self,
        state: CovarianceState,
        observations: Sequence[Observation],
        adapting: Array,
        forgetting: Array | None = None,
    ) -> CovarianceState:
        scale = state.scale
        if forgetting is not None:
            # Discounting the past is the same as weighing all that follows more. This factor is 1,
            # but it carries λ's derivative, which `_update` can then do without.
            forgetting = jnp.where(adapting, forgetting, 1)
            scale = scale * (lax.stop_gradient(forgetting) / forgetting)
            forgetting = lax.stop_gradient(forgetting)
        observations = scaled(observations, scale, adapting)
        theta, matrix, pending = _update(
            _Update(state.theta, state.matrix, observations, adapting, forgetting)
        )
        information = informed(state.information, observations, forgetting)
        return CovarianceState(theta, matrix, pending, information, scale)

    def lost_precision(self, state: CovarianceState) -> Array:
        condition = state.information.sum()
        return condition * jnp.finfo(state.matrix.dtype).eps > TWO_DIGITS

    def declare(self, c: Listing) -> None:
        length, squares = c.lengths(("PADDED", "SQUARES"))
        c.size("HALF", length // 2, "half of the covariance's columns")
        c.constant("INITIAL_COVARIANCE", self.initial_covariance, "P starts as this times I")
        c.state("covariance", "P, but for the pending updates", "PADDED", "PADDED")
        c.state("pending", "P is to lose the outer square of each", "SQUARES", "PADDED")
        c.state("theta", "the adapted coefficients", "PADDED")
        c.cost(
            multiply_adds=2 * squares * length**2 + (squares + 3) * squares * length,
            divisions=2 * squares,
            stack=squares * (2 * length + 3),
        )


class _Update(NamedTuple):
    """The arguments of `_update`, or their tangents."""

    theta: Float[Array, " n"]
    matrix: Float[Array, "n columns"]
    observations: list[Observation]
    adapting: Bool[Array, ""]
    forgetting: Float[Array, ""] | None


def _settled(matrix: Array, pending: Pending) -> Array:
    """P after its pending update."""
    size = len(matrix)
    if pending.growth is not None:
        matrix = matrix * pending.growth
    for share, gain in zip(pending.shares, pending.gains, strict=True):
        if pending.growth is None:
            matrix -= jnp.outer(share * gain[:size], gain)
        else:
            # This order keeps P exactly symmetric. Forgetting would amplify any asymmetry.
            matrix -= jnp.outer(gain[:size], gain) * share
    return matrix


_Swept = tuple[Array, list[Array]]
_SweepArguments = tuple[Array, Pending, Sequence[Row], Array]


@jax.custom_jvp
def _sweep(matrix: Array, pending: Pending, rows: Sequence[Row], needed: Array) -> _Swept:
    """P after its pending update, and row·P for each row."""
    return lax.platform_dependent(
        matrix, pending, rows, needed, cpu=sweep_in_turn, default=sweep_at_once
    )


def sweep_in_turn(matrix: Array, pending: Pending, rows: Sequence[Row], needed: Array) -> _Swept:
    """Update P, and then read it. That is the faster way on a CPU, whose cache holds P.

    Args:
        matrix: P, but for what is pending.
        pending: From the last update.
        rows: Along which to read P.
        needed: If it is false, the gains may be anything.

    Returns:
        P with nothing pending, and the gain row·P of each row.
    """

    def sweep(matrix: Array) -> _Swept:
        matrix = _settled(matrix, pending)
        return matrix, [row.times(matrix) for row in rows]

    def skip(matrix: Array) -> _Swept:
        return matrix, [jnp.zeros_like(matrix[0])] * len(rows)

    return lax.cond(needed | pending.waiting, sweep, skip, matrix)


def sweep_at_once(matrix: Array, pending: Pending, rows: Sequence[Row], needed: Array) -> _Swept:
    """Read the old P in the pass that updates it, and correct the gains. That suits a GPU.

    XLA joins the two only in this form: neither waits for the other, and all rows share one
    reduction. `python -m experiments.gpu_estimate` shows whether it still does.

    Args:
        matrix: P, but for what is pending.
        pending: From the last update.
        rows: Along which to read P.
        needed: It is ignored, because skipping the work would take a GPU another pass.

    Returns:
        What `sweep_in_turn` does.
    """
    # JAX differentiates `reduce` only if all its terms have a tangent. The stack sees to that.
    whole_rows = jnp.stack([padded(row.whole(len(matrix))) for row in rows])
    # P is symmetric, so P·row serves as row·P.
    terms = [matrix * row for row in whole_rows]
    zeros = [np.zeros((), matrix.dtype)] * len(rows)
    add_each = functools.partial(jax.tree.map, jnp.add)
    sums = lax.reduce(terms, zeros, add_each, dimensions=[1])
    gains = []
    for row, gain in zip(whole_rows, map(padded, sums), strict=True):
        if pending.growth is not None:
            gain *= pending.growth
        for share, earlier in zip(pending.shares, pending.gains, strict=True):
            gain -= share * (row @ earlier) * earlier
        gains.append(gain)
    return _settled(matrix, pending), gains


@_sweep.defjvp
def _sweep_jvp(primals: _SweepArguments, tangents: _SweepArguments) -> tuple[_Swept, _Swept]:
    """`_update_jvp` has brought P's tangent up to date already, and no rule reads a gain's."""
    matrix, gains = _sweep.fun(*primals)
    half, *_ = tangents
    return (matrix, gains), (half, [jnp.zeros_like(gain) for gain in gains])


_Updated = tuple[Array, Array, Pending]


@jax.custom_jvp
def _update(given: _Update) -> _Updated:
    """The next θ, the matrix as it was, and what is pending for it."""
    growth = None if given.forgetting is None else 1 / given.forgetting
    found = _observe_all(given.observations, growth)
    # The weights are zero while it does not adapt, but a reading may then be NaN.
    move, shares, gains = jax.tree.map(lambda part: jnp.where(given.adapting, part, 0), found)
    theta = given.theta - move[: len(given.theta)]
    return theta, given.matrix, Pending(given.adapting, growth, shares, gains)


def _observe_all(
    observations: list[Observation], growth: Array | None
) -> tuple[Array, list[Array], list[Array]]:
    """What θ loses, and the share and the gain of each observation.

    All gains were read from the old P. Each is corrected here for the observations before it, so
    that P is rewritten once a sample, and not once an observation.
    """
    count = len(observations)
    errors = [each.offset + each.reading.value for each in observations]
    gains = [cast(Array, each.reading.gain) for each in observations]
    if growth is not None:
        gains = [gain * growth for gain in gains]
    # products[i][j] is row_i · P · row_j, for j up to i.
    products = [
        [each.reading.row.times(gain) for gain in gains[: i + 1]]
        for i, each in enumerate(observations)
    ]
    shares, moves = [], []
    for i, each in enumerate(observations):
        share = each.weight / (1 + each.weight * products[i][i])
        shares.append(share)
        moves.append(share * errors[i] * gains[i])
        for later in range(i + 1, count):
            overlap = share * products[later][i]
            gains[later] -= overlap * gains[i]
            errors[later] -= overlap * errors[i]
            for other in range(later, count):
                products[other][later] -= overlap * products[other][i]
    return sum(moves[1:], moves[0]), shares, gains


@_update.defjvp
def _update_jvp(primals: tuple[_Update], tangents: tuple[_Update]) -> tuple[_Updated, _Updated]:
    """From R' (θ − θ') = Σ weight · (offset + row·θ) · row, with R' = λ R + Σ weight · row rowᵀ.

    `pull` is R dθ, and `half` is the matrix D with dR = D + Dᵀ.
    """
    (given,), (change,) = primals, tangents
    theta, matrix, pending = _update.fun(given)
    size = len(theta)
    move = kept(given.theta - theta)
    pull, half = change.theta, change.matrix
    if given.forgetting is not None:
        pull = given.forgetting * pull
        half = given.forgetting * half
    for (reading, offset, weight), tangent in zip(
        given.observations, change.observations, strict=True
    ):
        row = reading.row.whole(size)
        d_row = Row(tangent.reading.row.entries, reading.row.first).whole(size)
        error = offset + reading.value
        # This is the error's change at a fixed θ, so it leaves out row·dθ.
        row_times_d_theta = cast(Array, reading.gain) @ padded(change.theta)
        d_error = tangent.offset + tangent.reading.value - row_times_d_theta
        pull -= (tangent.weight * error + weight * d_error) * row + weight * error * d_row
        # As `einsum`, the product transposes into one fast product of a matrix and a vector.
        half += jnp.einsum("i,j->ij", weight * d_row + tangent.weight / 2 * row, padded(row))
    # As a product of matrices, the last term would make reverse mode transpose a matrix.
    pull += half @ padded(move) + (move[:, None] * half).sum(axis=0)[:size]
    d_pending = jax.tree.map(jnp.zeros_like, pending)._replace(waiting=change.adapting)
    return (theta, matrix, pending), (pull, half, d_pending)


_Values = tuple[Array, Sequence[Row], list[Array]]


@jax.custom_jvp
def _values(theta: Array, rows: Sequence[Row], gains: list[Array]) -> list[Array]:
    """row·θ for each row. The gains row·P turn θ's tangent R dθ into row·dθ."""
    return [row.times(theta) for row in rows]


@_values.defjvp
def _values_jvp(primals: _Values, tangents: _Values) -> tuple[list[Array], list[Array]]:
    theta, rows, gains = primals
    pull, d_rows, _ = tangents
    changes = [
        Row(d_row.entries, row.first).times(theta) + gain @ padded(pull)
        for row, d_row, gain in zip(rows, d_rows, gains, strict=True)
    ]
    return _values.fun(*primals), changes


@jax.custom_jvp
def _coefficients(theta: Array, matrix: Array, pending: Pending) -> Array:
    """θ itself. P turns its tangent R dθ into dθ."""
    return theta


@_coefficients.defjvp
def _coefficients_jvp(
    primals: tuple[Array, Array, Pending], tangents: tuple[Array, Array, Pending]
) -> tuple[Array, Array]:
    theta, matrix, pending = primals
    pull, *_ = tangents
    return theta, _settled(matrix, pending) @ padded(pull)
