"""What the loop asks of a controller."""

import abc
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jbeam.blocks.stages.base import Part, Setup, Signals, State
from jbeam.settings import Natural

Choices = dict[str, list[object]]
"""For each field, the values to try, as a scenario would give them."""

# This keeps the logarithm of a gain of zero finite.
_TINY_GAIN = 1e-150


class LinearForm(NamedTuple):
    """x_(k+1) = A x_k + B z_k and u_k = C x_k + D z_k, without saturation."""

    a: Float[Array, "states states"]
    b: Float[Array, "states outputs"]
    c: Float[Array, "inputs states"]
    d: Float[Array, "inputs outputs"]


class ControlPath(NamedTuple):
    """What the tuner has measured of the path from u to z, to which it scales the settings."""

    tones: Float[Array, " all_tones"]
    """The frequencies in hertz of all disturbances that one setting must serve."""
    aims: Float[Array, "all_tones tones"]
    """For each of those, all the tones of its disturbance."""
    sample_time: float
    input_level: Float[Array, ""]
    """The amplitude of the input that would cancel the measurement, within the actuator's limit."""
    gain: Float[Array, ""]
    """Its `typical_gain` at the tones."""
    decayed_gain: Callable[[Array, int], Float[Array, ""]]
    """From a decay and a length, the `gain` of so much of the pulse response times decay^k."""


class AbstractController(Part, Generic[State]):
    """Subclass this for a controller of your own. Its command acts from `start` seconds on.

    Only `init` and `step` are needed. With a `c_template` and `declare`, it can be exported too.
    If it learns, give it a method `reset(state)` that returns the state with nothing learnt.
    The other methods tell the tuner and the analyses more.

    Example:
        >>> import jbeam
        >>> class Proportional(jbeam.AbstractController):
        ...     start: float = 2.5
        ...     gain: float = jbeam.setting(1e-3, 1.0, default=0.01)
        ...
        ...     def init(self, setup):
        ...         return ()
        ...
        ...     def step(self, state, signals):
        ...         return state, self.gain * signals.error
        >>> jbeam.load("displacement", {"controller": Proportional()})["controller.gain"]
        0.01
    """

    start: eqx.AbstractVar[Float[Array, ""]]
    is_feedforward: ClassVar[bool] = False
    """Whether the command comes from the disturbance, and z only adapts it."""

    @property
    def reads_disturbance(self) -> bool:
        """Whether a rig must measure the disturbance for it."""
        return self.is_feedforward

    @property
    def is_smooth(self) -> bool:
        """Whether its runs are known not to be chaotic, so that a gradient shows the way."""
        return False

    @property
    def samples_before_control(self) -> int:
        """How long the prepared law takes to begin its real work. The self-test adds them."""
        return 0

    def prepared(self, setup: Setup) -> "AbstractController[State]":
        """Work out any coefficients once, before the run.

        Args:
            setup: As for `init`.

        Returns:
            The controller that runs. By default it is this one.
        """
        return self

    @abc.abstractmethod
    def init(self, setup: Setup) -> State:
        """Make the state at t = 0.

        Args:
            setup: The `sample_time` in seconds, the numbers of `inputs` and `outputs`, the
                disturbance's `tones` in hertz, and `pulse_response(samples)` from u to z.

        Returns:
            Arrays, in any tuples or dictionaries.
        """

    @abc.abstractmethod
    def step(self, state: State, signals: Signals) -> tuple[State, Float[Array, " inputs"]]:
        """Compute the command of one sample.

        Args:
            state: From `init` or from the step before.
            signals: The filtered `error` z_k, the `applied` command u_(k−1), the `disturbance`
                d(t_k), and whether the controller is `active` and `adapting`.

        Returns:
            The next state, and the command before saturation, in the plant's input unit.
        """

    def coefficients(self, state: State) -> Float[Array, " coefficients"]:
        """Show the adaptation in the traces.

        Args:
            state: Of any sample.

        Returns:
            The adapted coefficients. By default there are none.
        """
        return jnp.zeros(0)

    def lost_precision(self, state: State) -> Bool[Array, ""]:
        """Tell whether a run is `imprecise`.

        Args:
            state: At the end of the run.

        Returns:
            Whether rounding may have changed the run.
        """
        return jnp.asarray(False)

    def frozen_form(self, state: State) -> LinearForm | None:
        """Describe the linear controller that is left if adaptation stops.

        Args:
            state: In which it stops.

        Returns:
            Its matrices, or None if they are not known. The input of a feedforward controller's
            form is the disturbance. Any other that `reads_disturbance` takes it last, after z.
        """
        return None

    def design_model(self) -> Float[Array, "samples ..."] | None:
        """The pulse response from u to y that it was designed on. None follows the plant."""
        return None

    def aimed_tones(self) -> Float[Array, " tones"] | None:
        """The frequencies in hertz that it aims at, if it does not take the disturbance's."""
        return None

    def wanted_gain(self, tones: Array, aims: Array, sample_time: float) -> Float[Array, ""]:
        """Give the tuner its scales.

        Args:
            tones: The frequencies in hertz of all disturbances that one setting must serve.
            aims: For each of those, all the tones of its disturbance.
            sample_time: In seconds.

        Returns:
            The gain from u to z that suits the controller at those frequencies.
        """
        return jnp.ones(())

    def natural_value(self, natural: Natural, ratio: Array, own: Array, path: ControlPath) -> Array:
        """Scale one of its settings, so that the tuner's search is the same in any units.

        Args:
            natural: The kind of size that the setting declares.
            ratio: The point of the search, between the setting's `low` and `high`.
            own: The value that the setting has now.
            path: What the size may follow from.

        Returns:
            The value that the ratio stands for.
        """
        return ratio

    def discrete_choices(self, gain: Complex[np.ndarray, "outputs inputs"]) -> Choices:
        """Offer the tuner values for fields that have no range.

        Args:
            gain: The plant's, at the first tone.

        Returns:
            The values to try, by the field's name.
        """
        return {}


def typical_gain(gain: Complex[Array, "tones ..."]) -> Float[Array, ""]:
    """Reduce a frequency response to one size.

    Args:
        gain: At each tone, for any channels.

    Returns:
        The geometric mean over the tones of the largest gain.
    """
    largest = jnp.abs(gain).reshape(len(gain), -1).max(axis=1)
    return jnp.exp(jnp.log(largest + _TINY_GAIN).mean())
