"""What a controller takes from the plant before a run: its model, and its virtual sensor."""

import dataclasses
from typing import Any, cast

import numpy as np

from jbeam.blocks.controllers.rcac import RCAC
from jbeam.blocks.stages.virtual_sensor import VirtualSensor
from jbeam.errors import InputError
from jbeam.loop.hardware import pulse_response
from jbeam.loop.loop import Loop, sampled_plant
from jbeam.scenario.fields import Context, check_taps
from jbeam.scenario.path_model import check_path_model
from jbeam.scenario.schema import Schema

# A design is rounded to so many digits, so that a loop is the same whether or not its scenario
# has the design written out.
_DIGITS = 9


def with_design(context: Context, loop: Loop) -> Loop:
    """The loop, with a matched target's model and a virtual sensor as arrays of its own."""
    tables = context.tables
    if tables.controller.model_samples() and tables.controller.model:
        check_taps("controller.model", tables.controller.model, context)
    elif _is_matched(tables):
        model = _model(tables, loop)
        controller = dataclasses.replace(cast(RCAC, loop.controller), model=model)  # type: ignore[arg-type]
        loop = dataclasses.replace(loop, controller=controller)
    if tables.virtual_sensor is not None and loop.virtual_sensor is None:
        virtual_sensor = VirtualSensor(_virtual_sensor(loop))  # type: ignore[arg-type]
        loop = dataclasses.replace(loop, virtual_sensor=virtual_sensor)
    check_path_model(loop)
    return loop


def design_values(tables: Schema, loop: Loop) -> dict[str, Any]:
    """The keys that would hold the design of this built loop, where the scenario lacks them."""
    values: dict[str, object] = {}
    uses_model = _is_matched(tables) or tables.controller.needs_model
    if uses_model and tables.controller.model_samples() and not tables.controller.model:
        model = loop.controller.design_model()
        values["controller.model"] = _model(tables, loop) if model is None else model
    if tables.virtual_sensor is not None and tables.virtual_sensor.coefficients == "auto":
        values["virtual_sensor.coefficients"] = loop.leaf("virtual_sensor.coefficients")
    return values


def _is_matched(tables: Schema) -> bool:
    return (
        tables.controller.takes_target and tables.target is not None and tables.target.needs_model
    )


def _model(tables: Schema, loop: Loop) -> np.ndarray:
    pulse = np.asarray(pulse_response(loop, sampled_plant(loop), tables.controller.model_samples()))
    if not np.isfinite(pulse).all():
        raise InputError("The plant's pulse response is not finite. Check the [plant] table.")
    return _as_written(pulse)


def _virtual_sensor(loop: Loop) -> np.ndarray:
    from jbeam.linear.virtual_sensor import design_virtual_sensor

    if (tones := loop.disturbance.tones()) is None:
        raise InputError(
            'virtual_sensor.coefficients = "auto" needs a disturbance with tones. '
            "Give the numbers, or remove [virtual_sensor]."
        )
    return _as_written(design_virtual_sensor(loop, np.unique(tones)))


def _as_written(taps: np.ndarray) -> np.ndarray:
    """The taps as a scenario would hold them: rounded, and for one channel a plain list."""
    rounded = np.reshape([float(f"{value:.{_DIGITS}g}") for value in taps.ravel()], taps.shape)
    return rounded.ravel() if taps[0].size == 1 else rounded
