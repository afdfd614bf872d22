"""The length of a run, and how the run is cut into blocks and into segments.

A *block* is what one pass of the compiled loop runs, so its size is static. A *segment* is what the
metrics keep one level for. Its size follows from the length, and so it may be a value.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

# A long run gets longer segments and not more of them, so that its totals have a fixed size.
MAX_SEGMENTS = 1000
# The settling time is known to one segment, so a window holds several.
_SEGMENTS_A_WINDOW = 5
# A longer block is no faster, and would make the segments of a very short run coarse.
_LONGEST_BLOCK = 64

Count = int | np.integer | Int[Array, ""]
"""A whole number that may be traced."""


class Length(NamedTuple):
    """How long a run is.

    Attributes:
        steps: The samples of the whole run.
        window_steps: The samples of its last window.
        late_steps: The samples of its second half, over which sustained attenuation is judged. A
            search may judge a shortened run over fewer.
    """

    steps: Count
    window_steps: Count
    late_steps: Count


def block_steps_for(window_steps: int) -> int:
    """Choose the size of the blocks that a scenario runs in.

    Args:
        window_steps: The scenario's window, even where its run is shorter than that.

    Returns:
        The number of samples in each block.
    """
    return min(max(window_steps // _SEGMENTS_A_WINDOW, 1), _LONGEST_BLOCK)


def pieces(total: Count, size: Count) -> Count:
    """Divide and round up.

    Args:
        total: What is to be covered. It is not negative.
        size: How much one piece covers.

    Returns:
        The number of pieces that it takes.
    """
    if _is_static(total, size):
        return (total + size - 1) // size
    # `//` also handles negative numbers, in code that XLA repeats wherever the result is used.
    return lax.div(jnp.asarray(total + size - 1), jnp.asarray(size))


class Segments(NamedTuple):
    """The segments of a run. They fill the first of the `MAX_SEGMENTS` entries of an array.

    Attributes:
        steps: The samples of the whole run.
        size: The samples of each segment. The last may have fewer.
        window_start: The first sample of the last window.
        half_start: The first sample of the second half.
    """

    steps: Count
    size: Count
    window_start: Count
    half_start: Count

    @classmethod
    def of(cls, length: Length, block_steps: int, is_hit: bool) -> "Segments":
        """Cut a run into segments.

        Args:
            length: Of the run. If it holds Python's integers, so does the result.
            block_steps: No segment is shorter, so that a block reaches into two at most.
            is_hit: Whether the last window and the second half are both the whole run.

        Returns:
            The segments.
        """
        steps, window_steps, late_steps = length
        for_window = window_steps // _SEGMENTS_A_WINDOW
        size = _larger(_larger(for_window, pieces(steps, MAX_SEGMENTS)), block_steps)
        if is_hit:
            return cls(steps, size, window_start=0, half_start=0)
        return cls(steps, size, window_start=steps - window_steps, half_start=steps - late_steps)

    @property
    def used(self) -> Count:
        """How many segments the run has."""
        return pieces(self.steps, self.size)

    @property
    def begins(self) -> Int[Array, " segments"]:
        """The first sample of each segment."""
        return jnp.arange(MAX_SEGMENTS) * self.size

    @property
    def ends(self) -> Int[Array, " segments"]:
        """The number of the run's samples that have passed at the end of each segment."""
        return jnp.minimum(self.begins + self.size, self.steps)

    @property
    def in_run(self) -> Bool[Array, " segments"]:
        """Whether each segment holds a sample of the run."""
        return self.begins < self.steps

    @property
    def in_second_half(self) -> Bool[Array, " segments"]:
        """Whether each segment holds a sample of the second half."""
        return self.in_run & (self.ends > self.half_start)


def _larger(first: Count, second: Count) -> Count:
    """The maximum. That of two static numbers stays static, which `jnp.maximum` would not give."""
    return max(int(first), int(second)) if _is_static(first, second) else jnp.maximum(first, second)


def _is_static(*counts: Count) -> bool:
    return not any(isinstance(count, Array) for count in counts)
