"""An ARX model of the path by recursive least squares, and that model's pulse response.

The tones need no care. They become a factor that the model's two polynomials have in common.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jbeam.blocks.estimators.factored import Factors, Term, declare_factors, sweep
from jbeam.blocks.stages.base import Part
from jbeam.blocks.stages.listing import Listing, in_whole_lanes

# The signals are scaled to about one. The prior must not hold back even the smallest probe.
_INITIAL_COVARIANCE = 1e8
# Noise alone gives the command's coefficients a mean square of about their variance. A fit whose
# probe was heard has over a thousand times that, and one that is to count needs so many times.
_EVIDENT = 10.0


class Estimate(NamedTuple):
    """The coefficients, and what tells how well they are known."""

    theta: Float[Array, "outputs n"]
    factors: Factors
    rows: Float[Array, ""]
    misfit: Float[Array, ""]
    """The sum of the squared residuals."""
    played: Float[Array, ""]
    """The sum of u² over the rows."""


class FitState(NamedTuple):
    """The estimate, and the two kinds of history that it is applied to."""

    estimate: Estimate
    regressor: Float[Array, " n"]
    """(u_(k−1), z_(k−1), u_(k−2), ...). The step puts the first u in, once that is known."""
    filled: Int[Array, ""]
    """The lags in it that follow on from each other."""
    echo: Float[Array, "inputs n"]
    """The same for the model's own response to a pulse in each actuator."""


class Fit(Part):
    """Fits each z to the earlier u and z. The sensors share one regressor, and so one covariance.

    A tone leaves that covariance ill-conditioned, so it is kept as factors in either precision.
    """

    c_template: ClassVar[str] = "fit.c.j2"

    lags: int = eqx.field(static=True)
    inputs: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)
    stride: int = eqx.field(static=True, default=1)
    """It takes one row in so many samples, and the C spreads each update over them."""

    @property
    def _width(self) -> int:
        return self.inputs + self.outputs

    @property
    def size(self) -> int:
        """The coefficients of each sensor."""
        return self.lags * self._width

    def init(self, dtype: jnp.dtype) -> FitState:
        """The state before any sample, in a precision."""
        rest = jnp.zeros(self.size, dtype)
        theta, zero = jnp.zeros((self.outputs, self.size), dtype), jnp.zeros((), dtype)
        factors = Factors(jnp.eye(self.size, dtype=dtype), rest + _INITIAL_COVARIANCE)
        return FitState(
            estimate=Estimate(theta, factors, rows=zero, misfit=zero, played=zero),
            regressor=rest,
            filled=jnp.zeros((), int),
            echo=jnp.zeros((self.inputs, self.size), dtype),
        )

    def step(
        self,
        state: FitState,
        applied: Float[Array, " inputs"],
        error: Float[Array, " outputs"],
        left: Int[Array, ""],
    ) -> FitState:
        """Take in one sample.

        Args:
            state: From `init` or from the step before.
            applied: u_(k−1).
            error: z_k.
            left: The samples still to come, with this one.

        Returns:
            The next state. The C reaches the same estimate `stride` samples later.
        """
        regressor = jnp.concatenate([applied, state.regressor[self.inputs :]])

        def observe(before: Estimate) -> Estimate:
            term = Term(regressor, weight=jnp.ones((), error.dtype))
            factors, ((gain, variance),) = sweep(before.factors, [term])
            miss = error - before.theta @ regressor
            return Estimate(
                theta=before.theta + (miss / variance)[:, None] * gain,
                factors=factors,
                rows=before.rows + 1,
                misfit=before.misfit + (miss**2).sum() / variance,
                played=before.played + (applied**2).sum(),
            )

        is_due = (state.filled >= self.lags) & (left % self.stride == 0)
        return state._replace(
            estimate=lax.cond(is_due, observe, lambda same: same, state.estimate),
            regressor=jnp.concatenate([applied, error, regressor[: -self._width]]),
            filled=jnp.minimum(state.filled + 1, self.lags),
        )

    def shows_the_command(self, state: FitState) -> Bool[Array, ""]:
        """Whether the command's coefficients are far larger than noise alone would make them."""
        theta, _, rows, misfit, played = state.estimate
        of_command = theta.reshape(self.outputs, self.lags, self._width)[..., : self.inputs]
        return (of_command**2).sum() * played * (rows - self.size) > self._evident * misfit

    @property
    def _evident(self) -> float:
        """Each sensor has a coefficient for each lag and actuator, and those share `played`."""
        return _EVIDENT * self.lags * self.inputs**2

    def interrupted(self, state: FitState) -> FitState:
        """The state after a sample that was missed. The fit then waits for a whole regressor."""
        return state._replace(filled=jnp.zeros_like(state.filled))

    def respond(
        self, state: FitState, is_first: Bool[Array, ""]
    ) -> tuple[FitState, Float[Array, "outputs inputs"]]:
        """Give the next state, and the next sample of the model's pulse response."""
        pulse = is_first * jnp.eye(self.inputs, dtype=state.echo.dtype)
        echo = jnp.hstack([pulse, state.echo[:, self.inputs :]])
        response = (echo[:, None] * state.estimate.theta).sum(axis=2)
        echo = jnp.hstack([pulse, response, echo[:, : -self._width]])
        return state._replace(echo=echo), response.T

    def declare(self, c: Listing) -> None:
        c.size("LAGS", self.lags, "past samples that the model goes by")
        c.size("WIDTH", self._width, "signals of one sample: the commands u, the errors z")
        c.size("COEFFICIENTS", self.size, "of each sensor: by lag, then by signal")
        padded = c.size("PADDED", in_whole_lanes(self.size), "the same, filled to whole lanes")
        declare_factors(c, _INITIAL_COVARIANCE, terms=1 / self.stride)
        c.size("STRIDE", self.stride, "samples that each row's update is spread over")
        c.size("SHARE", -(-c.length("TRIANGLE") // self.stride), "numbers of U that a sample takes")
        c.state("theta", "the model's coefficients", "SENSORS", "PADDED")
        c.state("regressor", "u and z of past samples, the newest first", "PADDED")
        c.state("echo", "the same of the response to each pulse", "ACTUATORS", "PADDED")
        c.state("row", "the regressor whose update is under way", "PADDED")
        c.state("wanted", "the z that it is to explain", "SENSORS")
        c.state("gain", "P times that row, from the columns so far", "PADDED")
        c.state("variance", "one more than that gain times the row")
        c.constant(
            "EVIDENT", self._evident, "The command shows if its squares pass so many misfits"
        )
        c.state("rows", "that the fit has taken")
        c.state("misfit", "the sum of their squared residuals")
        c.state("played", "the sum of their u squared")
        c.state("has_row", "whether an update is under way", whole=True)
        c.state("column", "the next one of U that it takes", whole=True)
        c.state("entries", "the numbers of U before that column", whole=True)
        c.state("filled", "lags in the regressor that follow on from each other", whole=True)
        c.cost(multiply_adds=2 * self.outputs * padded + 3 * padded, divisions=1)
