"""The harmonic controller's settings, and the law that they give on a model."""

from typing import NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jbeam.blocks.controllers.base import AbstractController, ControlPath
from jbeam.blocks.controllers.harmonic.law import HarmonicLaw, HarmonicState
from jbeam.blocks.controllers.harmonic.path import modelled
from jbeam.blocks.controllers.harmonic.probe import Probe
from jbeam.blocks.controllers.harmonic.scout import Scout
from jbeam.blocks.controllers.harmonic.sharing import Sharing
from jbeam.blocks.controllers.harmonic.tracker import Tracker
from jbeam.blocks.stages.base import Setup, Signals
from jbeam.settings import Natural

# Frequencies here are in radians a sample.

# The band reaches so many times below the lowest tone, so the machine may run at half its speed.
_BELOW = 2.0
# It reaches so many times above the highest, which takes in the first few harmonics.
_ABOVE = 4.0
# Nearer to the Nyquist frequency, a tone is hard to tell from its own alias.
_HIGHEST = 0.9 * np.pi
# Without a tone to go by, the band begins at a period of 100 samples.
_LOWEST = 2 * np.pi / 100
# A round has at least so many samples, so that noise seldom passes for a tone.
_SHORTEST_WINDOW = 256
# It holds so many periods of the band's lower end, so that no ripple of a tone shows in its sums.
_WINDOW_PERIODS = 8
# It holds so many beats of the two closest tones, so that a probe of one leaves the other alone.
_WINDOW_BEATS = 4
# Without control, a phasor has so many time constants in a round, and its frequency settles too.
_SETTLINGS = 8.0
# By default, it has places for one tone more than it expects, or for so many if it expects none.
_PLACES = 3


class Harmonic(AbstractController[HarmonicState]):
    """The `[controller]` table of the harmonic kind. What runs is its `prepared` law."""

    start: Float[Array, ""]
    step_size: Float[Array, ""]
    calming: Float[Array, ""]
    tracking: Float[Array, ""]
    control_weight: Float[Array, ""]
    equaliser_floor: Float[Array, ""]
    probe: Float[Array, ""]
    equaliser_taps: int = eqx.field(static=True)
    model_taps: int = eqx.field(static=True)
    tachometer: bool = eqx.field(static=True)
    most_tones: int | None = eqx.field(static=True)
    frequency: Float[Array, " tones"] | None = None
    band: Float[Array, " 2"] | None = None
    window: Int[Array, ""] | None = None
    model: Float[Array, "taps ..."] | None = None

    @property
    def reads_disturbance(self) -> bool:
        return self.tachometer

    @property
    def is_smooth(self) -> bool:
        return True

    def prepared(self, setup: Setup) -> HarmonicLaw:
        radians = 2 * np.pi * setup.sample_time
        hertz = setup.tones if self.frequency is None else self.frequency
        tones = None if hertz is None or not len(hertz) else _as_sampled(radians * hertz)
        band = usual_band(tones) if self.band is None else radians * jnp.asarray(self.band)
        window = usual_window(band, tones) if self.window is None else jnp.asarray(self.window)
        pulse = setup.pulse_response(self.model_taps)
        path, equaliser = modelled(
            pulse, band, tones, self.equaliser_taps, self.equaliser_floor, self.control_weight
        )
        per_limit = jnp.zeros(setup.inputs)
        if setup.bounds is not None:
            lowest, highest = setup.bounds
            per_limit += 1 / jnp.minimum(-lowest, highest)
        return HarmonicLaw(
            start=self.start,
            step_size=self.step_size,
            tracking=self.tracking,
            calming=self.calming,
            window=window,
            tracker=self._tracker(tones, band, window, setup.outputs),
            path=path,
            probe=Probe(self.probe, window.astype(float)),
            sharing=Sharing(per_limit),
            equaliser=equaliser,
            sample_time=setup.sample_time,
        )

    def init(self, setup: Setup) -> NoReturn:
        raise TypeError("Only the prepared harmonic controller has a state.")

    def step(self, state: HarmonicState, signals: Signals) -> NoReturn:
        raise TypeError("Only the prepared harmonic controller can run.")

    def design_model(self) -> Array | None:
        return self.model

    def aimed_tones(self) -> Array | None:
        return self.frequency if self.frequency is not None and len(self.frequency) else None

    def natural_value(self, natural: Natural, ratio: Array, own: Array, path: ControlPath) -> Array:
        """Only `frequency` has a natural size, which is its own."""
        return ratio * own

    def _tracker(self, tones: Array | None, band: Array, window: Array, outputs: int) -> Tracker:
        places = self.most_tones or (_PLACES if tones is None else len(tones) + 1)
        known = jnp.zeros(0) if tones is None else jnp.clip(tones[:places], *band)
        return Tracker(
            band=band,
            expected=jnp.concatenate([known, jnp.full(places - len(known), band[0])]),
            is_expected=jnp.arange(places) < len(known),
            listening_step=jnp.maximum(self.step_size, _SETTLINGS / window),
            resolution=np.pi / window,
            scout=Scout.over(band, window),
            outputs=outputs,
            has_tachometer=self.tachometer,
        )


def _as_sampled(tones: Float[Array, " tones"]) -> Float[Array, " tones"]:
    """A tone beyond the Nyquist frequency is heard as its alias."""
    return jnp.abs(tones - 2 * np.pi * jnp.round(tones / (2 * np.pi)))


def usual_band(tones: Float[Array, " tones"] | None) -> Float[Array, " 2"]:
    """The ends of the band around some tones, or around none. All are in radians a sample."""
    if tones is None:
        return jnp.array([_LOWEST, _HIGHEST])
    # A tone that is expected beyond the usual end still lies within the band.
    highest = jnp.maximum(_HIGHEST, (tones.max() + np.pi) / 2)
    return jnp.stack([tones.min() / _BELOW, jnp.minimum(_ABOVE * tones.max(), highest)])


def usual_window(band: Float[Array, " 2"], tones: Float[Array, " tones"] | None) -> Int[Array, ""]:
    """The samples of a round that suits a band and its tones, which are in radians a sample."""
    cycles = _WINDOW_PERIODS / band[0]
    if tones is not None:
        gaps = jnp.abs(tones[:, None] - tones)
        cycles = jnp.maximum(cycles, _WINDOW_BEATS / jnp.where(gaps > 0, gaps, jnp.inf).min())
    return jnp.maximum(jnp.round(2 * np.pi * cycles), _SHORTEST_WINDOW).astype(int)
