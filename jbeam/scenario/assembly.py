"""Builds a scenario's loop. Call it in JAX's 64-bit mode."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jbeam import limits
from jbeam.blocks.events import Events
from jbeam.blocks.plants.base import (
    SUBSTEPS,
    AbstractPlant,
    AbstractStructure,
    count_outputs,
    realise,
)
from jbeam.blocks.plants.interval import steps_for
from jbeam.compiler import xla
from jbeam.errors import InputError
from jbeam.linear.dynamics import linear_plant
from jbeam.linear.resolvent import block_poles
from jbeam.linear.ringing import ringing_poles
from jbeam.loop.length import block_steps_for
from jbeam.loop.loop import Loop
from jbeam.scenario import contracts
from jbeam.scenario.custom import Custom
from jbeam.scenario.design import with_design
from jbeam.scenario.fields import Context
from jbeam.scenario.schema import Schema
from jbeam.scenario.stage_tables import GuardTable

# Each of these tables builds the loop's field of the same name, once the plant is known.
_BLOCKS = (
    "disturbance",
    "sensor",
    "actuator",
    "virtual_sensor",
    "guard",
    "dc_blocker",
    "error_stage",
    "filter",
    "supervisor",
    "learning",
    "controller",
    "command_stage",
    "schedule",
    "events",
    "reference",
)


class _Outline(NamedTuple):
    """What a plant declares, before any of its numbers are computed."""

    inputs: int
    outputs: int
    is_linear: bool
    mechanical: bool
    discrete: bool


def assemble(tables: Schema) -> Loop:
    """Build each table's block, check that the blocks fit, and design what the plant must give."""
    plant = tables.plant.build(Context(tables))
    if isinstance(tables.plant, Custom):
        contracts.check_plant(plant)
    outline = eqx.filter_eval_shape(_outline, plant)
    context = Context(tables, outline.inputs, outline.outputs)
    _check_fit_to_plant(tables, outline)
    window_steps = round(min(tables.metrics.window, tables.duration) / tables.sample_time)
    blocks = {name: getattr(tables, name) for name in _BLOCKS}
    if tables.guard is None and tables.schedule and tables.schedule.bad_readings:
        blocks["guard"] = GuardTable()
    loop = Loop(
        plant=plant,
        **{name: table and table.build(context) for name, table in blocks.items()},
        seed=np.asarray(tables.seed),  # type: ignore[arg-type]
        sample_time=tables.sample_time,
        steps=round(tables.duration / tables.sample_time),
        window_steps=max(window_steps, 1),
        block_steps=block_steps_for(round(tables.metrics.window / tables.sample_time)),
        judges_measurement=tables.metrics.signal == "measurement",
        judges_rms=_judges_rms(tables),
        precision=tables.solver.precision,
        units=tables.plant.units(outline.mechanical),
    )
    if not (outline.is_linear and tables.solver.method == "auto"):
        loop = dataclasses.replace(loop, solver_steps=solver_steps(tables, loop))
    if loop.events is not None and loop.events.modes is not None:
        loop = dataclasses.replace(loop, events=_moving_modes(loop, loop.events, outline))
    _check_users_blocks(tables, loop, context)
    return with_design(context, loop)


def _judges_rms(tables: Schema) -> bool:
    """Unless the scenario chooses, only steady tones without noise are judged by their peak."""
    if tables.metrics.measure is not None:
        return tables.metrics.measure == "rms"
    if tables.disturbance.kind != "tones":
        return True
    return bool(tables.sensor.noise or tables.sensor.noise_file or tables.disturbance.rms)


def _check_users_blocks(tables: Schema, loop: Loop, context: Context) -> None:
    if isinstance(tables.filter, Custom):
        contracts.check_filter(loop, context.outputs)
    if isinstance(tables.controller, Custom):
        contracts.check_controller(loop, context.inputs, context.outputs)
    for table in ("error_stage", "command_stage"):
        if getattr(loop, table) is not None:
            contracts.check_stage(table, loop, context.inputs, context.outputs)


def _outline(structure: AbstractPlant | AbstractStructure) -> _Outline:
    plant = realise(structure)
    linear = plant.linear_form()
    return _Outline(
        inputs=plant.inputs,
        outputs=count_outputs(plant),
        is_linear=plant.is_linear,
        mechanical=linear is None or linear.mechanical,
        discrete=linear is not None and linear.discrete,
    )


def _moving_modes(loop: Loop, events: Events, plant: _Outline) -> Events:
    """The events, with what they need to know of the plant to move its modes."""
    if loop.solver_steps is not None:
        raise InputError(
            'events.modes needs a linear plant, and solver.method = "auto". Remove it.'
        )
    if not plant.discrete:
        return events
    poles = ringing_poles(np.asarray(linear_plant(loop).a), loop.sample_time)
    if not poles.exponents.any():
        raise InputError("events.modes finds no pole of this plant that rings. Remove it.")
    return dataclasses.replace(events, poles=poles)


def _check_fit_to_plant(tables: Schema, plant: _Outline) -> None:
    """Refuse a sensor or a solver that needs another sort of plant."""
    sensor = tables.sensor
    if sensor.measures != "displacement" and not plant.mechanical:
        raise InputError(
            f'sensor.measures = "{sensor.measures}" needs a continuous plant whose output is a '
            'displacement. Set it to "displacement", which takes the output as it is.'
        )
    if plant.discrete and sensor.anti_alias_cutoff is not None:
        raise InputError("sensor.anti_alias_cutoff needs a continuous plant. Remove it.")
    if plant.discrete and tables.solver.method == "interval":
        raise InputError('solver.method = "interval" needs a continuous plant. Use "auto".')


@xla.jit
def _has_own_solver(structure: AbstractPlant | AbstractStructure) -> bool:
    return realise(structure).own_solver is not None


def solver_steps(tables: Schema, loop: Loop) -> int:
    """The steps a sample on the per-interval path, for the values that the loop has now."""
    if tables.solver.steps is not None or _has_own_solver(loop.plant):
        return tables.solver.steps or SUBSTEPS
    # The solver steps through the plant, the sensor's filter and the amplifier's lag together.
    blocks = [np.asarray(linear_plant(loop).a)]
    if (analogue_filter := loop.sensor.analogue_filter(1)) is not None:
        blocks.append(np.asarray(analogue_filter[0])[..., None])
    if loop.actuator.lag is not None:
        blocks.append(np.reshape(-1 / loop.actuator.lag, (1, 1, 1)))
    poles = [block_poles(np.where(np.isfinite(a), a, 0)).ravel() for a in blocks]
    steps = steps_for(np.concatenate(poles), loop.sample_time)
    if steps > limits.MAX_SOLVER_STEPS:
        raise InputError(
            f"The plant is too stiff for the per-interval solver: it needs {steps:.3g} steps a "
            f"sample, past the limit of {limits.MAX_SOLVER_STEPS:,}. Drop its fastest modes."
        )
    return int(steps)
