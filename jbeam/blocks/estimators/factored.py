"""Recursive least squares on the factors of P = U D Uᵀ. It is the safest, and serves float32.

In float32, P itself soon stops being positive definite. Bierman's update only scales the diagonal D
by positive ratios, so rounding cannot do that to it. U is upper triangular, with ones on its
diagonal. See G. J. Bierman, Factorization Methods for Discrete Sequential Estimation, 1977.
"""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jbeam.blocks.estimators.base import (
    TWO_DIGITS,
    AbstractEstimator,
    Observation,
    Reading,
    Row,
    informed,
    scaled,
)
from jbeam.blocks.stages.listing import Listing, in_whole_lanes


class FactoredState(NamedTuple):
    """The estimate, with the factors of the covariance over its initial value."""

    theta: Float[Array, " n"]
    columns: Float[Array, "n n"]
    """Row j is column j of U."""
    diagonal: Float[Array, " n"]
    """D."""
    information: Float[Array, " n"]
    """As `informed` keeps it."""


class FactoredEstimator(AbstractEstimator[FactoredState]):
    """Bierman's update, one observation after another."""

    c_template: ClassVar[str] = "factored.c.j2"

    def init(self) -> FactoredState:
        dtype = self.initial_covariance.dtype
        zeros = jnp.zeros(self.size, dtype)
        return FactoredState(zeros, jnp.eye(self.size, dtype=dtype), jnp.ones_like(zeros), zeros)

    def coefficients(self, state: FactoredState) -> Array:
        return state.theta

    def read(
        self, state: FactoredState, rows: Sequence[Row], needed: Array
    ) -> tuple[FactoredState, list[Reading]]:
        return state, [Reading(row, row.times(state.theta), gain=None) for row in rows]

    def update(
        self,
        state: FactoredState,
        observations: Sequence[Observation],
        adapting: Array,
        forgetting: Array | None = None,
    ) -> FactoredState:
        observations = scaled(observations, self.initial_covariance, adapting)

        def if_adapting(state: FactoredState) -> FactoredState:
            def adapt(state: FactoredState) -> FactoredState:
                return _observe(state, observations, forgetting, sweep_in_turn)

            return lax.cond(adapting, adapt, lambda same: same, state)

        def always(state: FactoredState) -> FactoredState:
            # A GPU would copy the factors out of a branch. So it observes nothing instead.
            blanked = [_blanked(each, adapting) for each in observations]
            factor = None if forgetting is None else jnp.where(adapting, forgetting, 1)
            return _observe(state, blanked, factor, sweep_at_once)

        return lax.platform_dependent(state, cpu=if_adapting, default=always)

    def lost_precision(self, state: FactoredState) -> Array:
        # The factors' condition number is the square root of P's.
        condition = jnp.sqrt(state.information.sum())
        return condition * jnp.finfo(state.columns.dtype).eps > TWO_DIGITS

    def declare(self, c: Listing) -> None:
        length, squares = c.lengths(("PADDED", "SQUARES"))
        declare_factors(c, self.initial_covariance, squares)
        c.state("theta", "the adapted coefficients", "PADDED")
        c.cost(multiply_adds=2 * squares * self.size, stack=squares * (length + 3) + length)


def declare_factors(c: Listing, initial_covariance: ArrayLike, terms: float) -> None:
    """List what `factors.c.j2` needs, beside the sizes `COEFFICIENTS` and `PADDED`.

    Args:
        c: The listing of the block whose template includes it.
        initial_covariance: P starts as this times the identity.
        terms: How many a sample adds to the cost. A fraction of one is spread over samples.
    """
    size = c.length("COEFFICIENTS")
    heights = [in_whole_lanes(column + 1) for column in range(size)]
    triangle = c.size("TRIANGLE", sum(heights), "numbers that hold U")
    c.constant("INITIAL_COVARIANCE", initial_covariance, "P starts as this times I")
    c.state("upper", "U of P = U D U', by columns of whole lanes", "TRIANGLE")
    c.state("diagonal", "D of P = U D U'", "PADDED")
    # The first columns are the shortest, so a fraction of the work holds the most of them.
    columns = max(terms, math.sqrt(terms)) * size
    c.cost(multiply_adds=round(3 * terms * triangle + 6 * columns), divisions=round(2 * columns))


class Factors(NamedTuple):
    """U and D, or one column of U with its entry of D."""

    columns: Float[Array, "*n n"]
    diagonal: Float[Array, "*n"]


class Term(NamedTuple):
    """An observation, as far as the factors depend on it."""

    row: Float[Array, " n"]
    weight: Float[Array, ""]


class Sums(NamedTuple):
    """What a term gathers from the columns. The names in this module are those of the C."""

    gain: Float[Array, " n"]
    """P·row, with the P from before this term."""
    variance: Float[Array, ""]
    """1 + weight · row·P·row."""


def _blanked(observation: Observation, adapting: Array) -> Observation:
    """Zeros unless the estimate adapts. A weight of zero would not keep a NaN out."""
    reading, offset, weight = observation
    row = reading.row._replace(entries=jnp.where(adapting, reading.row.entries, 0))
    return Observation(reading._replace(row=row), jnp.where(adapting, offset, 0), weight)


def _observe(
    state: FactoredState,
    observations: list[Observation],
    forgetting: Array | None,
    update_factors: Callable[[Factors, list[Term]], tuple[Factors, list[Sums]]],
) -> FactoredState:
    """The estimate after some more terms of the cost."""
    theta = state.theta
    terms = [
        Term(each.reading.row.whole(len(theta)), jnp.asarray(each.weight)) for each in observations
    ]
    diagonal = state.diagonal if forgetting is None else state.diagonal / forgetting
    factors, sums = update_factors(Factors(state.columns, diagonal), terms)
    for observation, term, (gain, variance) in zip(observations, terms, sums, strict=True):
        error = observation.offset + term.row @ theta
        theta -= term.weight / variance * error * gain
    information = informed(state.information, observations, forgetting)
    return FactoredState(theta, factors.columns, factors.diagonal, information)


def sweep(factors: Factors, terms: list[Term]) -> tuple[Factors, list[Sums]]:
    """Do as `sweep_in_turn`, in the way that suits the device."""
    return lax.platform_dependent(factors, terms, cpu=sweep_in_turn, default=sweep_at_once)


def sweep_in_turn(factors: Factors, terms: list[Term]) -> tuple[Factors, list[Sums]]:
    """Update one column after another. That is the faster way on a CPU.

    A column's update depends only on the columns before it, so one pass serves all the terms.

    Args:
        factors: Of the covariance before these terms.
        terms: In the order in which they count.

    Returns:
        The new factors, and for each term what θ needs.
    """

    def next_column(sums: list[Sums], own: Factors) -> tuple[list[Sums], Factors]:
        column, diagonal = own
        gathered = []
        for (row, weight), (gain, variance) in zip(terms, sums, strict=True):
            projected = column @ row
            spread = diagonal * projected
            grown = variance + weight * projected * spread
            gathered.append(Sums(gain + spread * column, grown))
            column -= weight * projected / variance * gain
            diagonal *= variance / grown
        return gathered, Factors(column, diagonal)

    empty = Sums(jnp.zeros_like(factors.diagonal), jnp.ones((), factors.diagonal.dtype))
    sums, factors = lax.scan(next_column, [empty] * len(terms), factors)
    return factors, sums


def sweep_at_once(factors: Factors, terms: list[Term]) -> tuple[Factors, list[Sums]]:
    """Update all columns by running sums. A GPU would pay for each turn of a loop.

    Args:
        factors: Of the covariance before these terms.
        terms: In the order in which they count.

    Returns:
        What `sweep_in_turn` does.
    """
    columns, diagonal = factors
    sums = []
    for row, weight in terms:
        projected = columns @ row
        spread = diagonal * projected
        # Entry j of each holds the sum over the columns before j, and the last holds that of all.
        variances = 1 + jnp.pad(jnp.cumsum(weight * projected * spread), (1, 0))
        gains = jnp.pad(jnp.cumsum(spread[:, None] * columns, axis=0), ((1, 0), (0, 0)))
        shears = weight * projected / variances[:-1]
        columns -= shears[:, None] * gains[:-1]
        diagonal *= variances[:-1] / variances[1:]
        sums.append(Sums(gains[-1], variances[-1]))
    return Factors(columns, diagonal), sums
