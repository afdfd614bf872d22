"""Filters that condition the sampled error for the controller."""

import abc
from typing import ClassVar, Generic, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jbeam.blocks.affects import Affects
from jbeam.blocks.stages.base import Part, State
from jbeam.blocks.stages.listing import Listing, in_unit


class AbstractFilter(Part, Generic[State]):
    """Subclass this for a filter of your own, from the error r − y to the controller's z.

    Only `init` and `step` are needed. With a `c_template` and `declare`, it can be exported too.
    If it learns, give it a method `reset(state)` that returns the state with nothing learnt.

    Example:
        >>> import jax.numpy as jnp
        >>> import jbeam
        >>> class Average(jbeam.AbstractFilter):
        ...     gain: float = jbeam.setting(1.0, 1e3, default=500.0)
        ...
        ...     def init(self, sample_time, channels):
        ...         return jnp.zeros(channels)
        ...
        ...     def step(self, previous, error):
        ...         return error, self.gain * (error + previous) / 2
        >>> jbeam.load("displacement", {"filter": Average()})["filter.gain"]
        500.0
    """

    def prepared(self, sample_time: float) -> "AbstractFilter[State]":
        """Work out any coefficients once, before the run.

        Args:
            sample_time: In seconds.

        Returns:
            The filter that runs. By default it is this one.
        """
        return self

    def known_response(self, q: Complex[Array, " points"]) -> Complex[Array, " points"]:
        """Give the tuner the filter's gain, where a formula has it.

        Args:
            q: Points of the z-plane.

        Returns:
            F(q). It is 1 for a filter whose response has to be measured, as a user's is.
        """
        return jnp.ones_like(q)

    @abc.abstractmethod
    def init(self, sample_time: float, channels: int) -> State:
        """Make the state at t = 0.

        Args:
            sample_time: In seconds.
            channels: The number of sensors.

        Returns:
            Arrays, in any tuples or dictionaries.
        """

    @abc.abstractmethod
    def step(
        self, state: State, error: Float[Array, " channels"]
    ) -> tuple[State, Float[Array, " channels"]]:
        """Filter one sample.

        Args:
            state: From `init` or from the step before.
            error: r_k − y_k, in the measurement's unit.

        Returns:
            The next state, and z_k.
        """


SectionState = tuple[Float[Array, " channels"], ...]
"""A delayed term for each pole. Separate arrays are faster in XLA than the rows of one."""


class Section(NamedTuple):
    """(b_0 + b_1 / q + ...) / (1 + a_1 / q + ...). The denominator leaves out its 1."""

    numerator: tuple[ArrayLike, ...]
    denominator: tuple[ArrayLike, ...]

    def step(self, held: SectionState, signal: Array) -> tuple[SectionState, Array]:
        """Filter one sample, in transposed direct form II.

        Args:
            held: The state.
            signal: The input of each channel.

        Returns:
            The next state, and the output.
        """
        output = self.numerator[0] * signal + held[0]
        shifted: tuple[Array | float, ...] = (*held[1:], 0.0)
        terms = zip(self.numerator[1:], self.denominator, shifted, strict=True)
        return tuple(b * signal - a * output + older for b, a, older in terms), output


CascadeState = tuple[SectionState, ...]


class Cascade(AbstractFilter[CascadeState]):
    """Sections, one after another, and then a gain. Every built-in filter runs as one."""

    c_template: ClassVar[str] = "cascade.c.j2"

    gain: Float[Array, ""]
    sections: tuple[Section, ...] = ()

    def init(self, sample_time: float, channels: int) -> CascadeState:
        return tuple((jnp.zeros(channels),) * len(each.denominator) for each in self.sections)

    def step(self, state: CascadeState, error: Array) -> tuple[CascadeState, Array]:
        signal = error
        states = []
        for section, held in zip(self.sections, state, strict=True):
            held, signal = section.step(held, signal)
            states.append(held)
        return tuple(states), self.gain * signal

    def known_response(self, q: Array) -> Array:
        response = self.gain * jnp.ones_like(q)
        for section in self.sections:
            above = jnp.polyval(jnp.array(section.numerator), q)
            below = jnp.polyval(jnp.array((1.0, *section.denominator)), q)
            response *= above / below
        return response

    def declare(self, c: Listing) -> None:
        sensors = c.length("SENSORS")
        unit = in_unit(c.destination.measurement_unit).replace(" in ", " for each ", 1)
        c.constant("GAIN", self.gain, f"The filter's gain from the error r - y to z{unit}")
        c.cost(multiply_adds=sensors)
        if not self.sections:
            return
        count = c.size("SECTIONS", len(self.sections), "sections of the filter")
        poles = max(len(section.denominator) for section in self.sections)
        terms = c.size("TERMS", poles + 1, "terms of a section's numerator or denominator")
        polynomials = {
            "numerator": [section.numerator for section in self.sections],
            "denominator": [(1.0, *section.denominator) for section in self.sections],
        }
        for name, rows in polynomials.items():
            table = np.array([np.pad(np.array(row), (0, terms - len(row))) for row in rows])
            about = f"Each section's {name}, in powers of the unit delay 1/q"
            c.constant(name.upper(), table, about, "SECTIONS", "TERMS")
        c.state("held", "the delayed terms; each last one is 0", "SENSORS", "SECTIONS", "TERMS")
        c.cost(multiply_adds=sensors * count * (2 * poles + 1))


class AbstractFilterDesign(eqx.Module):
    """The settings of a built-in filter, from which its coefficients are derived before a run."""

    affects: ClassVar[Affects] = Affects.CONTROL

    gain: Float[Array, ""]

    @abc.abstractmethod
    def prepared(self, sample_time: float) -> Cascade:
        """Work out the coefficients.

        Args:
            sample_time: In seconds.

        Returns:
            The filter that runs.
        """


class Gain(AbstractFilterDesign):
    """z = gain · (r − y)."""

    def prepared(self, sample_time: float) -> Cascade:
        return Cascade(self.gain)


class Lowpass(AbstractFilterDesign):
    """A second-order low-pass filter with one sample of delay."""

    cutoff: Float[Array, ""]
    damping: Float[Array, ""]

    def prepared(self, sample_time: float) -> Cascade:
        angle = 2 * jnp.pi * self.cutoff * sample_time
        radius = jnp.exp(-self.damping * angle)
        a1 = -2 * radius * jnp.cos(angle * jnp.sqrt(1 - self.damping**2))
        a2 = radius**2
        # This numerator gives the section a gain of 1 at zero frequency.
        section = Section(numerator=(0.0, 1 + a1 + a2, 0.0), denominator=(a1, a2))
        return Cascade(self.gain, (section,))


class Estimator(AbstractFilterDesign):
    """Displacement from acceleration: three high-pass filters around two integrators.

    The integrators' poles cancel against two of the high-pass zeros, which leaves three
    first-order sections with one pole in common and zeros at 1, −1 and −1.
    """

    window: Float[Array, ""]

    def prepared(self, sample_time: float) -> Cascade:
        pole = self.window / (self.window + 1)
        sections = tuple(Section((1.0, -zero), (-pole,)) for zero in (1.0, -1.0, -1.0))
        return Cascade(self.gain * sample_time**2 / 4, sections)
