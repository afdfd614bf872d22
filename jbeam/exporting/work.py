"""What one step of a loop's exported controller would take on a microcontroller."""

from typing import NamedTuple

from jbeam.blocks.stages.listing import Listing
from jbeam.exporting import listings
from jbeam.exporting.shipped import destination_of, shipped_chain
from jbeam.loop.loop import Loop, sampled_plant

PRECISION = "float32"
"""The estimate is for a Cortex-M4F, which has only this precision in hardware."""


class StepWork(NamedTuple):
    """The longest step of a digital chain. Of two, the one that needs the faster clock is larger.

    Attributes:
        clock: The least at which the step ends within the sample time, in MHz.
        multiply_adds: Of all the stages.
        divisions: Of all the stages, with their square roots.
        busiest: The name of the stage that has the most multiply-adds, with those of its parts.
    """

    clock: float
    multiply_adds: int
    divisions: int
    busiest: str


def step_work(loop: Loop) -> StepWork:
    """Estimate the work as `export` does, without writing any C.

    Args:
        loop: With its design.

    Returns:
        The work of the whole chain as it is shipped, which always has the guards.

    Raises:
        InputError: If a block of the chain cannot be exported.
    """
    plant = sampled_plant(loop)
    destination = destination_of(loop, plant, PRECISION)
    stages = listings.list_stages(shipped_chain(loop, plant, coarse_rounding=True), destination)
    at_one_megahertz = listings.costs(stages, destination, clock=1.0)
    busiest = max(stages, key=_multiply_adds)
    return StepWork(
        clock=1 / (loop.sample_time * at_one_megahertz["highest_rate"]),
        multiply_adds=int(at_one_megahertz["multiply_adds"]),
        divisions=int(at_one_megahertz["divisions"]),
        busiest=busiest.name,
    )


def _multiply_adds(stage: Listing) -> int:
    return sum(part.work.multiply_adds for part in stage.with_parts())
