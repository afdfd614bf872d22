"""What the tuner minimises in one run."""

from collections.abc import Callable
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jbeam.errors import InputError, first_line
from jbeam.execution.survival import WORST_BURST
from jbeam.loop.metrics import Summary
from jbeam.studies.tuning import constants

Loss = Callable[[Summary], ArrayLike]
"""A user's JAX function from a run's summary to one number."""

LOST_EVENT = constants.OVERSHOOT_PRICE * 20 * np.log10(WORST_BURST)
"""The loss of an event in which the loop fails. It is the price of the burst that may follow."""


def finite(losses: ArrayLike) -> np.ndarray:
    """The losses, with `FAILED` for each run that failed."""
    return np.where(np.isfinite(losses), losses, constants.FAILED)


def with_margin(bound: float, margin: float) -> float:
    """Leave a share of what a bound on the motion allows beyond the motion without control."""
    return 1 + (1 - margin) * (bound - 1)


class Objective(eqx.Module):
    """Minus the attenuation over the second half of a run, or the user's loss, plus penalties.

    What is None is left out of a compiled gradient, which need not then work out that figure.
    """

    loss: Loss | None = eqx.field(static=True, default=None)
    effort_penalty: float | None = None
    settling_penalty: float | None = None
    max_overshoot: float | None = None

    @property
    def is_attenuation(self) -> bool:
        """Whether the loss is minus an attenuation, but for any overshoot."""
        return self.loss is None and not self.effort_penalty and not self.settling_penalty

    def smooth(self, summary: Summary) -> Array:
        """Give the loss to differentiate.

        Args:
            summary: Of one run. It may be traced.

        Returns:
            The loss, with a soft maximum in the place of the peak.
        """
        own = summary.loss if self.loss is None else self.loss(summary)
        return jnp.add(own, self._penalties(summary, jnp))

    def exact(self, summary: Summary) -> Array:
        """Give the loss to rank by.

        Args:
            summary: Of one run. It may be traced.

        Returns:
            The loss, which is NaN if the run failed.
        """
        own = -summary.second_half_db if self.loss is None else self.loss(summary)
        return jnp.add(own, self._penalties(summary, jnp))

    def of_runs(self, summaries: Summary) -> np.ndarray:
        """Give the `exact` losses of runs that have ended.

        Args:
            summaries: NumPy arrays of any one shape, with an entry for each run.

        Returns:
            A finite loss for each run.
        """
        own = -np.asarray(summaries.second_half_db)
        if self.loss is not None:
            listed = jax.tree.map(np.ravel, summaries)
            own = np.reshape(jax.vmap(self.loss)(listed), own.shape)
        return finite(own + self._penalties(summaries, np))

    def least_gain(self, loss: float) -> float:
        """Give the smallest fall of the loss that is progress.

        Args:
            loss: At the start of a search.

        Returns:
            `GAIN_DB`. A user's loss may be in any unit, so the same share of it is enough too.
        """
        share = 10 ** (constants.GAIN_DB / 20) - 1
        return constants.GAIN_DB if self.loss is None else min(constants.GAIN_DB, share * abs(loss))

    def overshoot_within(self, margin: float) -> float:
        """Give the overshoot that leaves a share of what the bound allows.

        Args:
            margin: From 0, which gives the bound, to 1, which gives no overshoot.

        Returns:
            A multiple of the motion without control. It is infinite if there is no bound.
        """
        bound = np.inf if self.max_overshoot is None else self.max_overshoot
        return with_margin(bound, margin)

    def check(self) -> None:
        """Refuse a penalty below zero, and a loss that does not give one number."""
        for name in ("effort_penalty", "settling_penalty"):
            if not 0 <= (getattr(self, name) or 0) < np.inf:
                raise InputError(f"{name} must be 0 or more, but got {getattr(self, name)!r}.")
        any_run = Summary._make(np.ones(len(Summary._fields)))
        found: object
        try:
            found = np.shape(jax.eval_shape(self.smooth, any_run))
        except (TypeError, AttributeError) as error:
            found = first_line(error)
        if found != ():
            raise InputError(
                "loss must be a JAX function from a run's summary to one number, such as "
                f"`lambda run: run.loss + run.input_rms`. Trying it gave: {found}"
            )

    def _penalties(self, summary: Summary, numpy: ModuleType) -> Array:
        """`numpy` is NumPy or JAX's, which would compile each operation for each shape."""
        total = numpy.zeros_like(summary.loss)
        if self.effort_penalty is not None:
            total += self.effort_penalty * summary.input_rms
        if self.settling_penalty is not None:
            total += self.settling_penalty * summary.settling_time
        if self.max_overshoot is None:
            return total
        free = self.overshoot_within(2 * constants.OVERSHOOT_MARGIN)
        excess_db = 20 * numpy.log10(numpy.maximum(summary.overshoot / free, 1))
        return total + constants.OVERSHOOT_PRICE * excess_db
