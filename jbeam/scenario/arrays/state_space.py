"""A plant from the table that names its state-space matrices."""

from typing import Protocol

import numpy as np

from jbeam.blocks.plants.linear import StateSpace
from jbeam.errors import InputError, listing, warn
from jbeam.models.caching import cached
from jbeam.models.delays import Delayed, without_shift_registers
from jbeam.models.plants import Wording, linear_plant
from jbeam.models.realisation import System, spectrum
from jbeam.scenario.arrays.sources import Keys
from jbeam.scenario.arrays.system_sources import DELAY_NAMES, SystemSource


class _Table(Keys, Protocol):
    """The keys of a `StateSpaceTable` that are read here by name."""

    b_disturbance: object
    d_disturbance: object
    sample_time: float | None
    input_names: list[str] | None
    output_names: list[str] | None
    actuator_input: object
    disturbance_input: int | str | None
    performance_output: object
    modes: int | None
    gain_scale: float
    stiffness_scale: float | None


@cached
def state_space_plant(table: _Table, sample_time: float) -> StateSpace:
    """Read and check a plant, with the inputs and outputs that its table chooses.

    Args:
        table: A `StateSpaceTable`.
        sample_time: The scenario's, in seconds.

    Returns:
        The plant.
    """
    source = SystemSource("plant", table)
    system, sensors = _chosen_channels(source, table)
    is_discrete = source.is_discrete(sample_time)
    if is_discrete and table.stiffness_scale is not None:
        raise InputError("plant.stiffness_scale needs a continuous model. Remove it.")
    # `plant.modes` counts the poles of the delays too, so then they have to stay states.
    may_use_lines = is_discrete and table.modes is None
    delayed = without_shift_registers(system) if may_use_lines else Delayed(system)

    # A model that seems unstable has often been taken for the wrong kind, which its poles betray.
    poles = spectrum(delayed.system.a).poles
    radius = np.abs(poles).max()
    only_file_says_discrete = is_discrete and table.sample_time is None
    remedy = "Check plant.a."
    if not is_discrete and radius <= 1:
        remedy = "If it is discrete, set plant.sample_time."
    elif only_file_says_discrete and delayed.taps is None and (poles.real < 0).all():
        remedy = "Its file has a sample time. If it is continuous, set plant.sample_time = 0."
        if radius < 1 and len(system.a) > 1:
            warn(f"{source.subject} is read as discrete, but may be continuous. {remedy}")
    source.warn_of_delay(DELAY_NAMES)

    wording = Wording(source.subject, "plant.actuator_input", "plant.disturbance_input", remedy)
    step = sample_time if is_discrete else None
    model = linear_plant(delayed, sensors, step, source.kept_modes(len(poles)), wording)
    stiffness_scale = None if is_discrete else np.asarray(table.stiffness_scale or 1.0)
    return StateSpace(model, np.asarray(table.gain_scale), stiffness_scale)  # type: ignore[arg-type]


def _chosen_channels(source: SystemSource, table: _Table) -> tuple[System, int]:
    """The system from (u, d) to the sensors and then the judged points, and how many sensors."""
    a, b, c, d = source.state_space()
    e, f = _disturbance_matrices(source, table, b, d)
    actuators, disturbance = _inputs(source, table, b.shape[1], e.shape[1])
    sensors = source.indices("sensor_output", len(c), "output(s)", table.output_names)
    judged = sensors
    if table.performance_output is not None:
        judged = source.indices("performance_output", len(c), "output(s)", table.output_names)
    system = System(
        a,
        np.hstack([b[:, actuators], e[:, disturbance]]),
        c[sensors + judged],
        np.hstack([d[:, actuators], f[:, disturbance]])[sensors + judged],
    )
    return system, len(sensors)


def _disturbance_matrices(
    source: SystemSource, table: _Table, b: np.ndarray, d: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """E and F. They are B and D if the disturbance enters at an input."""
    if table.b_disturbance is not None:
        e = source.along("b_disturbance", len(b), axis=0)
        usual = source.siblings("b_disturbance", "B", "D")
        f = source.optional("d_disturbance", (len(d), e.shape[1]), usual, "F")
    elif table.d_disturbance is not None:
        raise InputError("plant.d_disturbance needs plant.b_disturbance. Set it, to zeros if none.")
    else:
        e, f = b, d
    _warn_of_unused_disturbance(source, table, states=len(b))
    return e, f


def _warn_of_unused_disturbance(source: SystemSource, table: _Table, states: int) -> None:
    likely = ["E"]
    if not table.b_disturbance:
        likely.append(r"B_?(w|dist\w*)")
        # Beside Ad, the d of Bd stands for "discrete".
        if not source.find("Ad"):
            likely.append("B_?d")
    for name in source.unused("|".join(likely), lambda shape: states in shape):
        warn(
            f"{source.file} has a variable {name}, which is not used. If it is the disturbance's "
            f'matrix, set plant.b_disturbance = "{name}". If the model is E x\' = A x + B u, '
            "save E⁻¹A and E⁻¹B."
        )


def _inputs(
    source: SystemSource, table: _Table, b_columns: int, e_columns: int
) -> tuple[list[int], list[int]]:
    """The columns of B that the actuators drive, and the column of E that the disturbance takes."""
    actuators = source.indices("actuator_input", b_columns, "input(s)", table.input_names)
    # Only where E is B do its columns have names, and can an actuator drive them.
    e_is_b = table.b_disturbance is None
    names = table.input_names if e_is_b else None
    driven = actuators if e_is_b else []

    def label(index: int) -> str:
        return f"{index + 1} ({names[index]})" if names else str(index + 1)

    disturbance = [0]
    if table.disturbance_input is not None:
        disturbance = source.indices("disturbance_input", e_columns, "disturbance input(s)", names)
    elif idle := [label(index) for index in range(1, e_columns) if index not in driven]:
        warn(
            f"In {source.subject}, the disturbance enters at input {label(0)}, and nothing at "
            f"{listing(idle)}. Set plant.disturbance_input to the one that is meant."
        )
    if table.actuator_input is not None or len(driven) < 2:
        return actuators, disturbance
    others = [index for index in actuators if index not in disturbance]
    if isinstance(table.disturbance_input, str):
        return others, disturbance
    by_name = " A disturbance that is given by its name is not driven." if names else ""
    warn(
        f"In {source.subject}, input {label(disturbance[0])} takes the disturbance and is "
        f"also driven as an actuator. Set plant.actuator_input = {[n + 1 for n in others]} to "
        f"drive only the rest, or to {[n + 1 for n in actuators]} if that is meant.{by_name}"
    )
    return actuators, disturbance
