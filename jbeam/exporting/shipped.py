"""The digital chain as it is shipped: what becomes C, and what that C is written for."""

import dataclasses

import jax

from jbeam.blocks.plants.base import AbstractSampledPlant
from jbeam.blocks.stages.listing import Destination
from jbeam.compiler import xla
from jbeam.loop.chain import DigitalChain
from jbeam.loop.loop import Loop, with_length_as_value
from jbeam.loop.stages import digital_chain
from jbeam.scenario.stage_tables import GuardTable

_digital_chain = xla.jit(digital_chain)


def shipped_chain(loop: Loop, plant: AbstractSampledPlant, coarse_rounding: bool) -> DigitalChain:
    """Prepare the chain that becomes C. It always has the guards.

    Args:
        loop: The scenario's.
        plant: The loop's sampled plant.
        coarse_rounding: Whether to take the algorithms of float32.

    Returns:
        The chain in float64, with NumPy's arrays. The export rounds them.
    """
    guard = loop.guard or GuardTable().build()
    loop = dataclasses.replace(loop, guard=guard, precision="float64")
    return jax.device_get(_digital_chain(with_length_as_value(loop), plant, True, coarse_rounding))


def destination_of(loop: Loop, plant: AbstractSampledPlant, precision: str) -> Destination:
    """Describe the rig to the stages that declare their C.

    Args:
        loop: The scenario's.
        plant: The loop's sampled plant.
        precision: What the C computes in.

    Returns:
        Its channels and their units.
    """
    return Destination(
        precision=precision,
        sensors=plant.outputs,
        actuators=plant.inputs,
        measurement_unit=loop.units.measurement(loop.sensor.measures),
        command_unit=loop.units.input,
        disturbance_unit=loop.units.disturbance,
    )
