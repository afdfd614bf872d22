"""The path from the equaliser's input to z, at any frequency of the band, and its inverse."""

import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jbeam.blocks.controllers.harmonic.equaliser import Equaliser
from jbeam.blocks.controllers.harmonic.phasors import (
    LEAST_SIZE,
    along_first_axis,
    power,
    reciprocal,
    root,
)
from jbeam.blocks.stages.base import Part
from jbeam.blocks.stages.listing import Listing

# Over the usual band of three octaves, so many lines lie 0.4% apart. No model is better than that.
_LINES = 512
# A spectrum with so many bins for each sample of its response is straight between two of them.
_PADDING = 4
# A logarithm takes about as long as so many multiply-adds.
_LOGARITHM = 10


class AtTones(NamedTuple):
    """The path at the frequency of each tone."""

    gain: Complex[Array, "tones outputs inputs"]
    inverse: Complex[Array, "tones inputs outputs"]
    boost: Float[Array, "tones inputs"]
    """The magnitude of the equaliser."""


class PathTable(Part):
    """A table of the model, whose frequencies rise in equal ratios, in radians a sample."""

    c_template: ClassVar[str] = "path.c.j2"

    gain: Complex[Array, "lines outputs inputs"]
    boost: Float[Array, "lines inputs"]
    lowest: Float[Array, ""]
    density: Float[Array, ""]
    """The lines in a unit of the frequency's logarithm."""
    weight: Float[Array, ""]
    """Of the command in the inverse, as a share of the path's squared gain."""

    def init(self, tones: int) -> AtTones:
        """The state before the first look at the table."""
        _, outputs, inputs = self.gain.shape
        gain = jnp.zeros((tones, outputs, inputs), complex)
        return AtTones(gain, gain.mT, jnp.zeros((tones, inputs)))

    def at(
        self, pitch: Float[Array, " tones"], correction: Complex[Array, "tones outputs inputs"]
    ) -> AtTones:
        """Look the path up at each frequency, add what was measured of its error, and invert it."""
        place = self.density * jnp.log(pitch / self.lowest)
        gain = _between(self.gain, place) + correction
        return AtTones(gain, _inverse(gain, self.weight), _between(self.boost, place))

    def declare(self, c: Listing) -> None:
        lines, outputs, inputs = self.gain.shape
        c.size("LINES", lines, "frequencies in the table, which rise in equal ratios")
        fewer = c.size("FEWER", min(inputs, outputs), "the sensors or the actuators, if fewer")
        more = c.size("MORE", max(inputs, outputs), "the others")
        c.size("COLUMNS", fewer + more, "of the equations that give the inverse")
        parts = np.stack([self.gain.real, self.gain.imag], axis=-1)
        about = "The model, from the equaliser's input to z"
        c.constant("GAIN", parts, about, "LINES", "SENSORS", "ACTUATORS", "PARTS")
        c.constant("BOOST", self.boost, "The equaliser's magnitude", "LINES", "ACTUATORS")
        c.constant("LOWEST", self.lowest, "The first line, in radians a sample")
        c.constant("DENSITY", self.density, "The lines in a unit of the frequency's logarithm")
        c.constant("WEIGHT", self.weight, "Of the command, as a share of the path's squared gain")
        c.state("gain", "the path at each tone", "TONES", "SENSORS", "ACTUATORS", "PARTS")
        c.state("inverse", "its weighted inverse", "TONES", "ACTUATORS", "SENSORS", "PARTS")
        c.state("boost", "the equaliser's magnitude there", "TONES", "ACTUATORS")
        looking_up = 6 * outputs * inputs + inputs + _LOGARITHM
        solving = 2 * fewer**2 * (fewer + 4 * more)
        tones = c.length("TONES")
        c.cost(
            multiply_adds=tones * (looking_up + solving),
            divisions=tones * (fewer + 2),
            stack=2 * fewer * (fewer + more),
        )


def modelled(
    pulse: Float[Array, "samples outputs inputs"],
    band: Float[Array, " 2"],
    tones: Float[Array, " tones"] | None,
    equaliser_taps: int,
    equaliser_floor: Float[Array, ""],
    weight: Float[Array, ""],
) -> tuple[PathTable, Equaliser]:
    """Design the equaliser, and tabulate the path through it.

    Args:
        pulse: The model's response from u to z.
        band: Its ends, in radians a sample.
        tones: Those that are expected, in the same unit. Without any, the band stands for them.
        equaliser_taps: The length of its filters.
        equaliser_floor: As a multiple of the path's gain at the tones.
        weight: As in `PathTable`.

    Returns:
        Both parts.
    """
    size = _PADDING * 2 ** int(np.ceil(np.log2(max(len(pulse), equaliser_taps))))
    # The response may not have died away, and a sudden end would show at every frequency.
    taper = np.sin(np.pi * np.minimum(1 - np.arange(len(pulse)) / len(pulse), 0.5)) ** 2
    transform = functools.partial(jnp.fft.rfft, n=size)
    spectrum = along_first_axis(transform, taper[:, None, None] * pulse)
    bins_a_radian = size / (2 * np.pi)
    density = (_LINES - 1) / jnp.log(band[1] / band[0])
    lines = band[0] * jnp.exp(np.arange(_LINES) / density)

    powers = power(spectrum).sum(axis=1)
    at_tones = _between(powers, bins_a_radian * (lines if tones is None else tones))
    usual = jnp.exp(jnp.log(at_tones + LEAST_SIZE**2).mean(axis=0))
    equaliser = Equaliser.designed(powers, usual, equaliser_floor, equaliser_taps)

    filters = along_first_axis(transform, equaliser.taps)
    gain = _between(spectrum * filters[:, None], bins_a_radian * lines)
    boost = _between(root(power(filters)), bins_a_radian * lines)
    return PathTable(gain, boost, band[0], density, weight), equaliser


def _between(table: Array, place: Float[Array, " places"]) -> Array:
    """The rows of a table at places that need not be whole, on straight lines between them."""
    below = jnp.clip(place.astype(int), 0, len(table) - 2)
    share = jnp.expand_dims(place - below, range(1, table.ndim))
    lower, upper = (table.at[row].get(mode="clip") for row in (below, below + 1))
    return lower + share * (upper - lower)


def _inverse(
    gain: Complex[Array, "tones outputs inputs"], weight: Float[Array, ""]
) -> Complex[Array, "tones inputs outputs"]:
    """(GᴴG + r I)⁻¹ Gᴴ by elimination, because a kernel cannot call LAPACK."""
    _, outputs, inputs = gain.shape
    if inputs > outputs:
        # GᴴG is then singular, and rounding would fill its null space with commands.
        return _inverse(gain.mT, weight).mT
    adjoint = gain.conj().mT
    ridge = weight * power(gain).sum(axis=(1, 2))
    normal = (adjoint[..., None] * gain[:, None]).sum(axis=2)
    normal += ridge[:, None, None] * jnp.eye(inputs, dtype=ridge.dtype)
    rows = jnp.concatenate([normal, adjoint], axis=2)
    for index in range(inputs):
        # Only rounding can take a pivot below the ridge.
        scale = reciprocal(jnp.maximum(rows[:, index, 0].real, ridge))
        pivot_row = (scale[:, None] * rows[:, index, 1:])[:, None]
        is_pivot = (np.arange(inputs) == index)[:, None]
        # The first column is spent after this, so each round drops it.
        rows = jnp.where(is_pivot, pivot_row, rows[..., 1:] - rows[..., :1] * pivot_row)
    return rows
