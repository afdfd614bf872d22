"""What happens to a rig while it runs: to its machine, its structure and its sensors."""

from typing import ClassVar, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jbeam.blocks.affects import Affects, affecting
from jbeam.blocks.disturbances import AbstractDisturbance, Tones
from jbeam.blocks.machine import Added, Loaded, Retimed
from jbeam.blocks.plants.linear import LinearPlant
from jbeam.blocks.schedule import within_spans


class RingingPoles(NamedTuple):
    """The modes of a discrete plant, block by block. A place that holds none is zero.

    Attributes:
        exponents: The logarithm of each pole with a positive frequency.
        shapes: Its right eigenvector, as a column.
        duals: Its left one, as a row that gives 1 with that column.
    """

    exponents: Complex[Array, "poles blocks"]
    shapes: Complex[Array, "size poles blocks"]
    duals: Complex[Array, "poles size blocks"]


class Events(eqx.Module):
    """The `[events]` table. Its times are in seconds, and are rounded to samples."""

    affects: ClassVar[Affects] = Affects.CONTROL

    load: Float[Array, "points 2"] | None = affecting(Affects.MOTION, default=None)
    speed: Float[Array, "points 2"] | None = affecting(Affects.PLANT, default=None)
    tones: Float[Array, "tones 4"] | None = affecting(Affects.PLANT, default=None)
    knocks: Float[Array, "knocks 2"] | None = affecting(Affects.MOTION, default=None)
    modes: Float[Array, "2"] | None = affecting(Affects.PLANT, default=None)
    poles: RingingPoles | None = affecting(Affects.PLANT, default=None)
    """What `modes` moves, if the plant is discrete."""
    unplugged: Float[Array, "spans 2"] | None = None
    reversed: Float[Array, "spans 2"] | None = None
    stuck: Float[Array, "spans 2"] | None = None
    is_faulty: Bool[Array, " outputs"] | None = None
    """The sensors that the last three strike, or None for all."""

    @property
    def spoils_readings(self) -> bool:
        """Whether anything happens to a sensor."""
        return any(spans is not None for spans in (self.unplugged, self.reversed, self.stuck))

    def disturbance(self, given: AbstractDisturbance) -> AbstractDisturbance:
        """Let the machine change its speed and its load, and gain tones.

        Args:
            given: The scenario's disturbance. With `speed`, it must be `Tones`.

        Returns:
            The disturbance that the structure feels.
        """
        if self.speed is not None:
            given = Retimed(cast(Tones, given), self.speed)
        if self.tones is not None:
            given = Added(given, self.tones)
        return given if self.load is None else Loaded(given, self.load)

    def knock(self, k: Int[Array, ""], sample_time: float) -> Float[Array, ""] | None:
        """Find the input that a knock adds at each actuator's place.

        Args:
            k: The sample's number.
            sample_time: In seconds.

        Returns:
            The input that gives the knock's impulse within this sample, or None without knocks.
        """
        if self.knocks is None:
            return None
        times, impulses = self.knocks.T
        return jnp.where(jnp.round(times / sample_time) == k, impulses, 0).sum() / sample_time

    def modes_have_moved(self, k: Int[Array, ""], sample_time: float) -> Bool[Array, ""]:
        """Whether the time of `modes` has come by sample `k`."""
        assert self.modes is not None
        return k >= jnp.round(self.modes[0] / sample_time)

    def moved(self, plant: LinearPlant) -> LinearPlant:
        """Multiply the frequency of every mode, and keep its damping ratio.

        Args:
            plant: As it is at first.

        Returns:
            A plant with the same states, so that the motion carries over.
        """
        assert self.modes is not None
        factor = self.modes[1]
        if self.poles is None:
            return eqx.tree_at(
                lambda old: (old.a, old.b), plant, (factor * plant.a, factor * plant.b)
            )
        # As a factor on A, this also moves a rig's modes, which lie a little off the model's.
        exponents, shapes, duals = self.poles
        changes = jnp.expm1((factor - 1) * exponents)
        # The conjugate pole moves too, which doubles the real part and cancels the rest.
        shift = 2 * jnp.einsum("ipb,pb,pjb->ijb", shapes, changes, duals).real
        moved = plant.a + jnp.einsum("ijb,jkb->ikb", plant.a, shift)
        return eqx.tree_at(lambda old: old.a, plant, moved)

    def reading(
        self, k: Int[Array, ""], sample_time: float, sound: Array, errors: Array, last: Array
    ) -> Float[Array, " outputs"]:
        """Find what the sensors report.

        Args:
            k: The sample's number.
            sample_time: In seconds.
            sound: What they would report with no fault.
            errors: The part of that which is their own noise and offset.
            last: What they reported at the sample before.

        Returns:
            The measurement that the controller gets.
        """
        reading = sound
        faulty_readings = (
            (self.reversed, 2 * errors - sound),
            (self.unplugged, errors),
            (self.stuck, last),
        )
        for spans, faulty in faulty_readings:
            if spans is not None:
                reading = jnp.where(within_spans(spans, k, sample_time), faulty, reading)
        return reading if self.is_faulty is None else jnp.where(self.is_faulty, reading, sound)
