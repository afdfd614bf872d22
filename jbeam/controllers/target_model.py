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


def response(frequency: Array, radius: Array, sample_time: float, at: Array) -> Array:
    """The complex gain of G_f, without its delay and numerator, at the frequencies `at`."""
    q = jnp.exp(2j * jnp.pi * at * sample_time)[:, None]
    cosine = jnp.cos(2 * jnp.pi * frequency * sample_time)
    return (1 / (q**2 - 2 * radius * cosine * q + radius**2)).sum(axis=1)
