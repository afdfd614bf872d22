"""The arithmetic that the harmonic controller's parts share.

A phasor here turns with its tone, so its real part is the signal at this sample.
"""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jbeam.blocks.stages.base import Part
from jbeam.blocks.stages.listing import Listing

LEAST_SIZE = 1e-36
"""A smaller size counts as zero, because float32 could not hold its reciprocal."""


class Phasors(Part):
    """The same arithmetic in C, where a complex number is an array of its two parts."""

    c_template: ClassVar[str] = "phasors.c.j2"

    def declare(self, c: Listing) -> None:
        c.constant("LEAST_SIZE", LEAST_SIZE, "A smaller size counts as zero")


def power(phasor: Complex[Array, "..."]) -> Float[Array, "..."]:
    """The square of each magnitude. Unlike `abs`, it has a derivative at zero."""
    return phasor.real**2 + phasor.imag**2


def root(square: Float[Array, "..."]) -> Float[Array, "..."]:
    """A square root whose derivative at zero is zero."""
    is_positive = square > 0
    return jnp.where(is_positive, jnp.sqrt(jnp.where(is_positive, square, 1)), 0)


def reciprocal(size: Float[Array, "..."]) -> Float[Array, "..."]:
    """One over each size, or zero for a size of zero."""
    is_usable = size > LEAST_SIZE
    return jnp.where(is_usable, 1 / jnp.where(is_usable, size, 1), 0)


def turn_by(angle: Float[Array, "..."]) -> Complex[Array, "..."]:
    """The factor that turns a phasor by an angle."""
    return lax.complex(jnp.cos(angle), jnp.sin(angle))


def along_first_axis(transform: Callable[[Array], Array], signals: Array) -> Array:
    """Apply a Fourier transform to each channel.

    XLA's own transform of several channels fails on some of the layouts that XLA itself chooses.

    Args:
        transform: Of one vector.
        signals: With the lags or the frequencies along the first axis.

    Returns:
        The transforms, along that same axis.
    """
    transformed = lax.map(transform, signals.reshape(len(signals), -1).T)
    return transformed.T.reshape(-1, *signals.shape[1:])
