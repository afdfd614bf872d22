"""Recursive least squares on the covariance P itself. It is the fastest, and serves float64.

Derivatives go through the information matrix R = P⁻¹, which is a plain sum over the observations,
so reverse mode stores no P. The tangents that travel with a `CovarianceState` are therefore not
those of its values: θ carries R dθ, and P carries a matrix D with dR = D + Dᵀ. Read θ only through
`read` or `coefficients`, whose tangents are the usual ones.

Higher derivatives are JAX's own. For that, each rule calls only plain functions, and θ and P start
from constants, so that no tangent of one kind can meet one of the other.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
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


class CovarianceState(NamedTuple):
    """The estimate. The module's docstring says what its tangents are."""

    theta: Float[Array, " n"]
    matrix: Float[Array, "n columns"]
    """The covariance P over its initial value, padded with zero columns."""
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
        return CovarianceState(zeros, identity, zeros, self.initial_covariance)

    def coefficients(self, state: CovarianceState) -> Array:
        return _coefficients(state.theta, state.matrix)

    def read(self, state: CovarianceState, rows: Sequence[Row], needed: Array) -> list[Reading]:
        gains = lax.cond(
            needed,
            lambda: [row.times(state.matrix) for row in rows],
            lambda: [jnp.zeros_like(state.matrix[0])] * len(rows),
        )
        gains = [kept(gain) for gain in gains]
        values = _values(state.theta, rows, gains)
        return list(map(Reading, rows, values, gains))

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
        theta, matrix = _update(
            _Update(state.theta, state.matrix, observations, adapting, forgetting)
        )
        information = informed(state.information, observations, forgetting)
        return CovarianceState(theta, matrix, information, scale)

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


@jax.custom_jvp
def _update(given: _Update) -> tuple[Array, Array]:
    """The next θ and P."""
    move, matrix = lax.cond(
        given.adapting,
        lambda matrix: _observe_all(matrix, given.observations, given.forgetting),
        lambda matrix: (jnp.zeros_like(given.theta), matrix),
        given.matrix,
    )
    return given.theta - move, matrix


def _observe_all(
    covariance: Array, observations: list[Observation], forgetting: Array | None
) -> tuple[Array, Array]:
    """What θ loses, and the next P.

    All gains were read from the old P. Each is corrected here for the observations before it, so
    that P is rewritten once a sample, and not once an observation.
    """
    size, count = len(covariance), len(observations)
    errors = [each.offset + each.reading.value for each in observations]
    gains = [cast(Array, each.reading.gain) for each in observations]
    if forgetting is not None:
        growth = 1 / forgetting
        covariance = covariance * growth
        gains = [gain * growth for gain in gains]
    # products[i][j] is row_i · P · row_j, for j up to i.
    products = [
        [each.reading.row.times(gain) for gain in gains[: i + 1]]
        for i, each in enumerate(observations)
    ]
    moves = []
    for i, each in enumerate(observations):
        share = each.weight / (1 + each.weight * products[i][i])
        moves.append(share * errors[i] * gains[i])
        if forgetting is None:
            covariance -= jnp.outer(share * gains[i][:size], gains[i])
        else:
            # This order keeps P exactly symmetric. Forgetting would amplify any asymmetry.
            covariance -= jnp.outer(gains[i][:size], gains[i]) * share
        for later in range(i + 1, count):
            overlap = share * products[later][i]
            gains[later] -= overlap * gains[i]
            errors[later] -= overlap * errors[i]
            for other in range(later, count):
                products[other][later] -= overlap * products[other][i]
    return sum(moves[1:], moves[0])[:size], covariance


@_update.defjvp
def _update_jvp(
    primals: tuple[_Update], tangents: tuple[_Update]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """From R' (θ − θ') = Σ weight · (offset + row·θ) · row, with R' = λ R + Σ weight · row rowᵀ.

    `pull` is R dθ, and `half` is the matrix D with dR = D + Dᵀ.
    """
    (given,), (change,) = primals, tangents
    theta, matrix = _update.fun(given)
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
    return (theta, matrix), (pull, half)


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
def _coefficients(theta: Array, matrix: Array) -> Array:
    """θ itself. P turns its tangent R dθ into dθ."""
    return theta


@_coefficients.defjvp
def _coefficients_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    theta, matrix = primals
    pull, _ = tangents
    return theta, matrix @ padded(pull)
