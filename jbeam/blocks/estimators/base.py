"""What an estimator is: recursive least squares, a few scalar observations at a time.

After each update, θ minimises |θ|² / `initial_covariance` plus all the observations so far. A
sample first `read`s the estimate along some rows, and then makes observations of those readings.
"""

import abc
from collections.abc import Sequence
from typing import Generic, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jbeam.blocks.stages.base import Part, State

# A matrix has lost precision once its condition number times the rounding unit passes this.
TWO_DIGITS = 1e-2


class Row(NamedTuple):
    """A row that is zero but for some adjacent entries."""

    entries: Float[Array, " entries"]
    first: Int[Array, ""] | int = 0
    """Where the entries begin."""

    def times(self, array: Float[Array, "n ..."]) -> Array:
        """Multiply a vector or a matrix by this row.

        Args:
            array: It has as many rows as θ has coefficients.

        Returns:
            The product, which only the entries take part in.
        """
        length = len(self.entries)
        if length != len(array):
            array = lax.dynamic_slice_in_dim(array, self.first, length)
        return self.entries @ array

    def whole(self, size: int) -> Float[Array, " n"]:
        """Write the row out.

        Args:
            size: The length of θ.

        Returns:
            The row with its zeros.
        """
        if len(self.entries) == size:
            return self.entries
        zeros = jnp.zeros(size, self.entries.dtype)
        return lax.dynamic_update_slice_in_dim(zeros, self.entries, self.first, 0)


class Reading(NamedTuple):
    """The estimate along one row."""

    row: Row
    value: Float[Array, ""]
    """row·θ."""
    gain: Float[Array, " columns"] | None
    """row·P, if the estimator's update needs it."""


class Observation(NamedTuple):
    """Adds weight · (offset + row·θ)² to the cost. The weight may be zero."""

    reading: Reading
    offset: Float[Array, ""] | float
    weight: Float[Array, ""] | float


class AbstractEstimator(Part, Generic[State]):
    """An algorithm for recursive least squares.

    Its C has a field `theta`, a struct `cost` of one sample's observations, and the functions
    `reset` and `minimise`. The block that owns it declares four sizes first: `COEFFICIENTS`,
    `PADDED` to whole vectors, the `ROWS` that the signals add, and `SQUARES`, with forgetting's.
    """

    size: int = eqx.field(static=True)
    """The length of θ."""
    initial_covariance: Float[Array, ""]
    observations: int = eqx.field(static=True)
    """How many a sample makes."""
    forgets: bool = eqx.field(static=True, default=False)
    """Whether it discounts the past cost. The C then takes a last row that is zero but for a 1."""

    @abc.abstractmethod
    def init(self) -> State:
        """The estimate before any observation, with θ = 0."""

    @abc.abstractmethod
    def coefficients(self, state: State) -> Float[Array, " n"]:
        """Read the whole estimate.

        Args:
            state: From `init` or `update`.

        Returns:
            θ, with its usual derivatives.
        """

    @abc.abstractmethod
    def read(
        self, state: State, rows: Sequence[Row], needed: Bool[Array, ""]
    ) -> tuple[State, list[Reading]]:
        """Read the estimate along some rows.

        Args:
            state: From `init` or `update`.
            rows: Each is as long as θ, or shorter.
            needed: If it is false, the readings serve no update, and have no valid derivatives.

        Returns:
            The same estimate in the form that `update` takes, and a reading for each row.
        """

    @abc.abstractmethod
    def update(
        self,
        state: State,
        observations: Sequence[Observation],
        adapting: Bool[Array, ""],
        forgetting: Float[Array, ""] | None = None,
    ) -> State:
        """Add one sample to the cost.

        Args:
            state: From the `read` that gave the observations' readings.
            observations: The new terms of the cost.
            adapting: If it is false, the estimate stays as it is.
            forgetting: λ, which multiplies the past cost, if the estimator `forgets`.

        Returns:
            The minimiser of the new cost.
        """

    @abc.abstractmethod
    def lost_precision(self, state: State) -> Bool[Array, ""]:
        """Judge the rounding of a run.

        Args:
            state: At the end of the run.

        Returns:
            Whether its matrix may be too ill-conditioned to keep two digits.
        """


def scaled(
    observations: Sequence[Observation], scale: Float[Array, ""], adapting: Bool[Array, ""]
) -> list[Observation]:
    """Weigh observations for a covariance that starts as the identity.

    Args:
        observations: As the cost has them.
        scale: The initial covariance.
        adapting: If it is false, they are to count for nothing.

    Returns:
        The observations, with arrays as their weights.
    """
    return [
        each._replace(weight=jnp.where(adapting, scale * each.weight, 0).astype(scale.dtype))
        for each in observations
    ]


def informed(
    information: Float[Array, " n"],
    observations: Sequence[Observation],
    forgetting: Float[Array, ""] | None,
) -> Float[Array, " n"]:
    """Update the diagonal of P⁻¹ without its prior, whose sum bounds P's condition number.

    Args:
        information: That diagonal before this sample.
        observations: From `scaled`.
        forgetting: This sample's λ.

    Returns:
        The diagonal after it. It only serves a warning, so it has no derivative.
    """
    if forgetting is not None:
        information = information * forgetting
    size = len(information)
    added = sum(each.weight * each.reading.row.whole(size) ** 2 for each in observations)
    return lax.stop_gradient(information + added)
