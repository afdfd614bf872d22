"""The paper's target model: a delay, and a resonator at each tone."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jbeam.blocks.controllers.base import Choices, ControlPath, typical_gain
from jbeam.blocks.controllers.targets import AbstractTarget, AbstractTargetDesign, Filtered, Past
from jbeam.blocks.history import within
from jbeam.blocks.stages.base import Setup
from jbeam.blocks.stages.listing import Listing
from jbeam.settings import Natural

# A resonator's output comes this many samples after its input.
_RELATIVE_DEGREE = 2

# However wide a resonance is, a ratio of e in the search moves it by at most this logarithm.
_WIDEST_DETUNING = 0.25
# The tuner's scales take no pole past this radius, because its gain would have no bound.
_LARGEST_RADIUS = 1 - 1e-4
# A coupling that the tuner offers has this many decimals, so that it reads well in a scenario.
_COUPLING_DECIMALS = 4


class ResonatorsState(NamedTuple):
    """Each resonator's last two outputs, for a sample's signals and then for its regressor."""

    latest: Float[Array, "tones (order+1)*width"]
    previous: Float[Array, "tones (order+1)*width"]


class Resonators(AbstractTarget[ResonatorsState]):
    """numerator · q^(2 − lag) · Σ 1 / (q² + a1 q + a2). It takes u and φ as zero before `start`."""

    c_template: ClassVar[str] = "resonators.c.j2"

    numerator: Float[Array, "outputs inputs"]
    a1: Float[Array, "tones 1"]
    a2: Float[Array, ""]
    lag: Int[Array, ""]
    max_lag: int = eqx.field(static=True)

    @property
    def extra_lags(self) -> int:
        return self.max_lag

    @property
    def lags_read(self) -> int:
        return int(self.lag)

    def init(self, setup: Setup, order: int) -> ResonatorsState:
        rest = jnp.zeros((len(self.a1), (order + 1) * setup.width))
        return ResonatorsState(rest, rest)

    def step(self, state: ResonatorsState, past: Past) -> tuple[ResonatorsState, Filtered]:
        outputs, inputs = self.numerator.shape
        length = state.latest.shape[1]
        width = length - len(past.regressor)
        # The signals of `lag` samples ago, and the regressor of that sample, are one slice.
        first = (self.lag - 1) * width - inputs
        delayed = lax.dynamic_slice(past.history, (first,), (length,))
        delayed = jnp.where(past.age >= self.lag, delayed, 0)
        newest = delayed - self.a1 * state.latest - self.a2 * state.previous
        total = newest.sum(axis=0)
        filtered = Filtered(
            input=self.numerator @ total[:inputs],
            rows=(self.numerator[..., None] * total[width:]).reshape(outputs, -1),
        )
        return ResonatorsState(newest, state.latest), filtered

    def declare(self, c: Listing) -> None:
        length = c.length("REGRESSOR") + c.length("WIDTH")
        tones = c.size("TONES", len(self.a1), "resonators in the target model")
        c.size("LAG", self.lag, "samples by which the target model delays")
        c.size("FILTERED", length, "signals that a resonator filters: a sample and its regressor")
        about = "The target model's gain from each u to each z"
        c.constant("COUPLING", self.numerator, about, "SENSORS", "ACTUATORS")
        c.constant("A1", self.a1[:, 0], "a1 of each resonator 1 / (q^2 + a1 q + a2)", "TONES")
        c.constant("A2", self.a2, "a2 of every resonator: the square of its poles' radius")
        c.state("latest", "each resonator's output", "TONES", "FILTERED")
        c.state("previous", "the same, one sample earlier", "TONES", "FILTERED")
        c.state("age", "active samples so far, up to the target model's lag", whole=True)
        c.cost(multiply_adds=(2 + self.numerator.size) * tones * length)


class Resonant(AbstractTargetDesign):
    """The settings of `Resonators`, which are keys of the `[controller]` table."""

    delay: Int[Array, ""]
    sign: Int[Array, ""]
    pole_radius: Float[Array, ""]
    frequency: Float[Array, " tones"] | None = None
    coupling: Float[Array, "outputs inputs"] | None = None
    max_delay: int = eqx.field(static=True, default=32)

    def prepared(self, setup: Setup) -> Resonators:
        frequency = setup.tones if self.frequency is None else self.frequency
        if frequency is None:
            raise ValueError("This disturbance has no tone. Give RCAC a `frequency`.")
        coupling = self._coupling(setup)
        nan_if_too_long = within(self.delay, self.max_delay, coupling.dtype)
        cosine = jnp.cos(2 * jnp.pi * frequency * setup.sample_time)
        return Resonators(
            numerator=self.sign * nan_if_too_long * coupling,
            a1=-2 * self.pole_radius * cosine[:, None],
            a2=self.pole_radius**2,
            lag=self.delay + _RELATIVE_DEGREE,
            max_lag=self.max_delay + _RELATIVE_DEGREE,
        )

    def _coupling(self, setup: Setup) -> Float[Array, "outputs inputs"]:
        if self.coupling is not None:
            return self.coupling
        if setup.inputs == setup.outputs:
            return jnp.eye(setup.inputs)
        return jnp.ones((setup.outputs, setup.inputs))

    def aimed_tones(self) -> Array | None:
        return self.frequency

    def wanted_gain(self, tones: Array, aims: Array, sample_time: float) -> Array:
        frequency = aims if self.frequency is None else self.frequency
        radius = jnp.minimum(self.pole_radius, _LARGEST_RADIUS)
        q = jnp.exp(2j * jnp.pi * tones * sample_time)[:, None]
        cosine = jnp.cos(2 * jnp.pi * frequency * sample_time)
        each_resonator = 1 / (q**2 - 2 * radius * cosine * q + radius**2)
        return typical_gain(each_resonator.sum(axis=1))

    def natural_value(self, natural: Natural, ratio: Array, own: Array, path: ControlPath) -> Array:
        """The frequency moves in widths of the resonance, so that the ratio sets the phase."""
        usual_tones = jnp.exp(jnp.log(path.aims).mean(axis=0))
        centre = usual_tones if usual_tones.shape == own.shape else own
        width = (1 - self.pole_radius) / (2 * jnp.pi * centre * path.sample_time)
        return centre * ratio ** jnp.minimum(width, _WIDEST_DETUNING)

    def discrete_choices(self, gain: np.ndarray) -> Choices:
        """For several channels, couplings that resemble the plant's gain."""
        if gain.size == 1:
            return {}
        # A lightly damped structure responds nearly in phase or in antiphase everywhere.
        common_phase = np.angle(np.sum(gain**2)) / 2
        real = (gain * np.exp(-1j * common_phase)).real
        left, _, right = np.linalg.svd(real, full_matrices=False)
        # This one weighs weak and strong directions alike.
        even = left @ right
        return {"coupling": [_as_key(real), _as_key(even)]}


def _as_key(coupling: np.ndarray) -> list[list[float]]:
    """A coupling as a scenario holds it: rounded, with 1 as its largest size."""
    largest = np.abs(coupling).max() or 1
    return np.round(coupling / largest, _COUPLING_DECIMALS).tolist()
