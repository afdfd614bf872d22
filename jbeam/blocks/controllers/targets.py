"""What RCAC asks of a target model G_f, which stands for the path from the input u to the error z.

RCAC interleaves its signals: with s = (u, z), the regressor is (s_(k−1), s_(k−2), ...). With
feedforward, s = (u, z, d). The number of signals in s is its *width*.
"""

import abc
from typing import ClassVar, Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jbeam.blocks.controllers.base import Choices, ControlPath
from jbeam.blocks.controllers.scaling import Scaling
from jbeam.blocks.stages.base import Lesson, Part, Setup, State
from jbeam.settings import Natural


class Past(NamedTuple):
    """What RCAC remembers at sample k."""

    regressor: Float[Array, " order*width"]
    history: Float[Array, " history"]
    """(z_(k−1), s_(k−2), s_(k−3), ...), for `extra_lags` samples more than the regressor."""
    age: Int[Array, ""]
    """The active samples so far."""
    lesson: Lesson | None = None


class Filtered(NamedTuple):
    """G_f u, and for each sensor the row of G_f φ."""

    input: Float[Array, " outputs"]
    rows: Float[Array, "outputs inputs*order*width"]


class AbstractTargetDesign(Part):
    """The settings of a target model, from which its coefficients are derived before a run."""

    is_smooth: ClassVar[bool] = False
    """As `AbstractController.is_smooth`, for RCAC with this target model."""

    @abc.abstractmethod
    def prepared(self, setup: Setup) -> "AbstractTarget":
        """Work out the coefficients.

        Args:
            setup: RCAC's own, whose `pulse_response` leads from u to z.

        Returns:
            The target model that runs.
        """

    def scaling(self, setup: Setup) -> Scaling | None:
        """What takes the place of RCAC's own weights, if the rig's scales are not known."""
        return None

    def aimed_tones(self) -> Array | None:
        """As `AbstractController.aimed_tones`."""
        return None

    def wanted_gain(self, tones: Array, aims: Array, sample_time: float) -> Array:
        """Answer RCAC's `wanted_gain`, with the same arguments and result."""
        return jnp.ones(())

    def gain_at_tones(self, path: ControlPath) -> Array:
        """The target model's own gain, which is the `wanted_gain` unless it follows the path."""
        return self.wanted_gain(path.tones, path.aims, path.sample_time)

    def natural_value(self, natural: Natural, ratio: Array, own: Array, path: ControlPath) -> Array:
        """Answer RCAC's `natural_value` for a setting of the target model."""
        return ratio

    def discrete_choices(self, gain: np.ndarray) -> Choices:
        """Answer RCAC's `discrete_choices`, with the same argument and result."""
        return {}


class AbstractTarget(AbstractTargetDesign, Generic[State]):
    """A target model that runs.

    Its C has the functions `step` and `read_row`, and may use RCAC's sizes.

    Example:
        >>> class OneSample(AbstractTarget):  # G_f = gain / q, for one channel
        ...     gain: float
        ...
        ...     def init(self, setup, order):
        ...         return jnp.zeros(2 * order)
        ...
        ...     def step(self, previous, past):
        ...         filtered = Filtered(self.gain * past.regressor[:1], self.gain * previous[None])
        ...         return past.regressor, filtered
        >>> past = Past(jnp.array([3.0, 1.0]), jnp.ones(1), jnp.array(0))
        >>> OneSample(2.0).step(jnp.zeros(2), past)[1].input.tolist()
        [6.0]
    """

    @property
    def extra_lags(self) -> int:
        """How many samples past the regressor `Past.history` must reach, for any setting."""
        return 0

    @property
    def lags_read(self) -> int:
        """How many of those the present setting reads. The C keeps no more."""
        return self.extra_lags

    def prepared(self, setup: Setup) -> "AbstractTarget[State]":
        return self

    @abc.abstractmethod
    def init(self, setup: Setup, order: int) -> State:
        """Make the state at t = 0.

        Args:
            setup: RCAC's own, with the regressor's `width`.
            order: The samples in the regressor.

        Returns:
            Arrays, in any tuples or dictionaries.
        """

    @abc.abstractmethod
    def step(self, state: State, past: Past) -> tuple[State, Filtered]:
        """Filter one sample.

        Args:
            state: From `init` or from the step before.
            past: The signals up to sample k − 1.

        Returns:
            The next state, and u and φ through G_f at sample k.
        """
