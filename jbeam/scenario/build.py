"""Builds a scenario's loop. Call it in JAX's 64-bit mode."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbeam import disturbances, filters, limits
from jbeam.actuators import Actuator
from jbeam.controllers.fxlms import FxLMS
from jbeam.controllers.linear import LinearController
from jbeam.controllers.rcac import RCAC
from jbeam.errors import InputError
from jbeam.loop import Loop
from jbeam.plants.base import SUBSTEPS, AbstractPlant, realise
from jbeam.plants.cantilever import Cantilever
from jbeam.plants.interval import count_outputs
from jbeam.plants.linear import LinearPlant
from jbeam.plants.spring import SpringPlant
from jbeam.reference import Reference
from jbeam.scenario import contracts
from jbeam.scenario import control_tables as control
from jbeam.scenario import signal_tables as signals
from jbeam.scenario.custom import Custom
from jbeam.scenario.custom_blocks import custom_block
from jbeam.scenario.fields import Table, as_list
from jbeam.scenario.plant_tables import CantileverTable
from jbeam.scenario.scenario import Scenario
from jbeam.scenario.schema import Schema
from jbeam.sensors import Sensor

_BLOCKS: dict[str, Any] = {
    "gain": filters.Gain,
    "lowpass": filters.Lowpass,
    "estimator": filters.Estimator,
    "steps": disturbances.Steps,
    "noise": disturbances.Noise,
    "fxlms": FxLMS,
}
_STABLE_STEP = 2.0  # the largest |λ| h given to Tsit5, with room for a stiffer plant in a sweep


def build(scenario: Scenario) -> Loop:
    try:
        return _loop(scenario.tables)
    except InputError as error:
        raise InputError(f"{scenario.source}: {error}") from error.__cause__


def _loop(tables: Schema) -> Loop:
    plant = _plant(tables)
    outline = jax.eval_shape(lambda: _outline(plant))
    inputs, outputs = (part.size for part in outline[:2])
    _check_chain(tables, outline[2], inputs, outputs)
    steps = round(tables.duration / tables.sample_time)
    window_steps = round(min(tables.metrics.window, tables.duration) / tables.sample_time)
    noisy = bool(tables.sensor.noise or tables.sensor.noise_file)
    steady = tables.disturbance.kind == "tones" and not noisy
    loop = Loop(
        plant=plant,
        disturbance=_disturbance(tables),
        sensor=_sensor(tables),
        actuator=_mirror(Actuator, tables.actuator),
        filter=_block(tables.filter, "filter"),
        controller=_controller(tables, inputs, outputs),
        reference=None if tables.reference is None else _mirror(Reference, tables.reference),
        seed=np.asarray(tables.seed),  # type: ignore[arg-type]
        sample_time=tables.sample_time,
        steps=steps,
        window_steps=max(window_steps, 1),
        judges_measurement=tables.metrics.signal == "measurement",
        judges_rms=(tables.metrics.measure or ("peak" if steady else "rms")) == "rms",
        solver_steps=_solver_steps(tables, plant, outline[2]),
        precision=tables.solver.precision,
    )
    if isinstance(tables.filter, Custom):
        contracts.check_filter(loop, outputs)
    if isinstance(tables.controller, Custom):
        contracts.check_controller(loop, inputs, outputs)
    return loop


def _outline(structure: Any) -> tuple[Any, Any, AbstractPlant | None]:
    """Arrays as long as the inputs and the outputs, and the plant if it is a built-in one."""
    plant = realise(structure)
    built_in = plant if isinstance(plant, LinearPlant | SpringPlant) else None
    return jnp.zeros(plant.inputs), jnp.zeros(count_outputs(plant)), built_in


def _mirror(block: Any, table: Table, **changes: Any) -> Any:
    """A block whose fields are the table's keys. All but its static fields become arrays."""
    values = dict(table) | changes
    arguments = {}
    for field in dataclasses.fields(block):
        if field.name in values:
            value = values[field.name]
            keep = value is None or field.metadata.get("static")
            arguments[field.name] = value if keep else np.asarray(value)
    return block(**arguments)


def _block(table: Any, name: str) -> Any:
    if isinstance(table, Custom):
        return custom_block(table, name)
    return _mirror(_BLOCKS[table.kind], table)


def _listed(value: Any) -> list[Any] | None:
    return None if value is None else as_list(value)


def _capacity(delay: int) -> int:
    """Room for the delay, in few enough sizes that one program serves a sweep."""
    return max(32, 2 ** math.ceil(math.log2(max(delay, 1))))


def _plant(tables: Schema) -> Any:
    table = tables.plant
    if isinstance(table, Custom):
        plant = custom_block(table, "plant")
        contracts.check_plant(plant)
        return plant
    if not isinstance(table, CantileverTable):
        from jbeam.scenario.models import model_plant

        return model_plant(table, tables.sample_time)
    has_spring = table.cubic_stiffness is not None
    return _mirror(
        Cantilever,
        table,
        actuator_node=as_list(table.actuator_node),
        sensor_node=as_list(table.sensor_node or table.elements),
        performance_node=_listed(table.performance_node),
        cubic_node=(table.cubic_node or table.elements) if has_spring else None,
    )


def _disturbance(tables: Schema) -> disturbances.AbstractDisturbance:
    table = tables.disturbance
    if isinstance(table, signals.TonesTable):
        lists = {
            key: as_list(getattr(table, key) or 0.0) for key in ("frequency", "amplitude", "phase")
        }
        return _mirror(disturbances.Tones, table, **lists)
    if isinstance(table, signals.ChirpTable):
        return _mirror(disturbances.Chirp, table, times=table.times or [0.0, tables.duration])
    if isinstance(table, signals.RecordedTable):
        from jbeam.scenario.recordings import recorded_disturbance

        return recorded_disturbance(table, tables.sample_time, tables.duration)
    return _block(table, "disturbance")


def _sensor(tables: Schema) -> Sensor:
    table, noise = tables.sensor, None
    if table.noise_file is not None:
        from jbeam.scenario.recordings import recorded_noise

        noise = recorded_noise(table, tables.sample_time, tables.duration)
    capacity = 0 if table.delay is None else _capacity(table.delay)
    return _mirror(
        Sensor, table, bias=_listed(table.bias), recorded_noise=noise, max_delay=capacity
    )


def _controller(tables: Schema, inputs: int, outputs: int) -> Any:
    table = tables.controller
    if isinstance(table, control.LinearTable):
        from jbeam.scenario.models import controller_matrices

        a, b, c, d = controller_matrices(table, tables.sample_time, inputs, outputs)
        return _mirror(
            LinearController, table, a=a, b=b, c=c, d=d, max_delay=_capacity(table.delay)
        )
    if not isinstance(table, control.RCACTable):
        return _block(table, "controller")
    if (size := table.order * inputs * (inputs + outputs)) > limits.MAX_COEFFICIENTS:
        raise InputError(
            f"controller.order = {table.order} gives {size:,} coefficients for these actuators "
            f"and sensors, past the limit of {limits.MAX_COEFFICIENTS:,}. Lower it."
        )
    if table.coupling is not None and np.shape(table.coupling) != (outputs, inputs):
        raise InputError(
            f"controller.coupling needs {outputs} row(s), one a sensor, of {inputs} number(s), "
            "one an actuator."
        )
    return _mirror(
        RCAC, table, frequency=_listed(table.frequency), max_delay=_capacity(table.delay)
    )


def _check_chain(tables: Schema, plant: AbstractPlant | None, inputs: int, outputs: int) -> None:
    sensor = tables.sensor
    if len(as_list(sensor.bias)) not in (1, outputs):
        raise InputError(f"sensor.bias needs one value, or one for each of {outputs} sensor(s).")
    limit = np.asarray(tables.actuator.limit)
    if limit.ndim == 2 and len(limit) != inputs:
        raise InputError(f"actuator.limit needs one pair for each of {inputs} actuator(s).")
    if not isinstance(plant, LinearPlant):
        return
    if sensor.measures != "displacement" and not plant.mechanical:
        raise InputError(
            f'sensor.measures = "{sensor.measures}" needs a continuous plant whose output is a '
            'displacement. Set it to "displacement", which takes the output as it is.'
        )
    if plant.discrete and sensor.anti_alias_cutoff is not None:
        raise InputError("sensor.anti_alias_cutoff needs a continuous plant. Remove it.")
    if plant.discrete and tables.solver.method == "interval":
        raise InputError('solver.method = "interval" needs a continuous plant. Use "auto".')


def _solver_steps(tables: Schema, structure: Any, outline: AbstractPlant | None) -> int | None:
    if isinstance(outline, LinearPlant) and tables.solver.method == "auto":
        return None
    if tables.solver.steps is not None or isinstance(outline, SpringPlant):
        return tables.solver.steps or SUBSTEPS
    with jax.ensure_compile_time_eval():
        plant = realise(structure)
        x = jnp.asarray(plant.init(), float)
        jacobian = jax.jacfwd(plant.vector_field)(x, jnp.zeros(plant.inputs), jnp.zeros(()))
    finite = np.where(np.isfinite(jacobian), jacobian, 0)
    rates = np.linalg.eigvals(finite.reshape(x.size, x.size))
    fastest = max(np.abs(rates).max(), 2 * np.pi * (tables.sensor.anti_alias_cutoff or 0))
    steps = SUBSTEPS * max(1, math.ceil(fastest * tables.sample_time / _STABLE_STEP / SUBSTEPS))
    if steps > limits.MAX_SOLVER_STEPS:
        raise InputError(
            f"The plant is too stiff for the per-interval solver: it needs {steps:.3g} steps a "
            f"sample, past the limit of {limits.MAX_SOLVER_STEPS:,}. Drop its fastest modes."
        )
    return steps
