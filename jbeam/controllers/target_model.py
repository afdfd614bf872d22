"""The resonators of RCAC's target model G_f. RCAC applies the delay and the numerator."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

RELATIVE_DEGREE = 2


class Resonators(NamedTuple):
    """The sum over the tones of q² / (q² − 2 α cos(2π f T_s) q + α²), for each channel."""

    a1: Float[Array, "tones 1"]
    a2: Float[Array, ""]
    latest: Float[Array, "tones channels"]
    previous: Float[Array, "tones channels"]


def init(
    frequency: Float[Array, " tones"], radius: Float[Array, ""], sample_time: float, channels: int
) -> Resonators:
    rest = jnp.zeros((len(frequency), channels))
    a1 = -2 * radius * jnp.cos(2 * jnp.pi * frequency * sample_time)
    return Resonators(a1[:, None], radius**2, rest, rest)


def step(
    state: Resonators, signal: Float[Array, " channels"]
) -> tuple[Resonators, Float[Array, " channels"]]:
    a1, a2, latest, previous = state
    output = signal - a1 * latest - a2 * previous
    return Resonators(a1, a2, output, latest), output.sum(axis=0)


def peak_gain(frequency: Array, radius: Array, sample_time: float) -> Float[Array, " tones"]:
    """Each resonator's gain at its own frequency, kept finite at a radius of one."""
    cosine = jnp.cos(4 * jnp.pi * frequency * sample_time)
    return 1 / (jnp.maximum(1 - radius, 1e-6) * jnp.sqrt(1 - 2 * radius * cosine + radius**2))
