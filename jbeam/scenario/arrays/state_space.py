"""Plants in state-space form and linear controllers, from the tables that name their arrays."""

from typing import Any

import numpy as np

from jbeam import limits
from jbeam.blocks.plants.linear import StateSpace
from jbeam.errors import InputError
from jbeam.models.caching import cached
from jbeam.models.delays import Delayed, without_shift_registers
from jbeam.models.plants import Wording, linear_plant
from jbeam.models.realisation import System, spectrum
from jbeam.models.systems import one_output
from jbeam.readers.variables import listing, warn
from jbeam.scenario.arrays.sources import is_given
from jbeam.scenario.arrays.system_sources import DELAY_NAMES, SystemSource

_FEEDTHROUGH = r"D(?![Tt]$)_?\w{0,2}|\w+D|J|(?i:feed_?through)"


@cached
def state_space_plant(table: Any, sample_time: float) -> StateSpace:
    source = SystemSource("plant", table)
    a, b, c, d = _state_space(source)
    e, f = _disturbance_matrices(source, b, d)
    actuators, disturbance = _inputs(source, len(b.T), len(e.T))
    sensors = judged = source.indices("sensor_output", len(c), "output(s)", table.output_names)
    if table.performance_output is not None:
        judged = source.indices("performance_output", len(c), "output(s)", table.output_names)
    system = System(
        a,
        np.hstack([b[:, actuators], e[:, disturbance]]),
        c[sensors + judged],
        np.hstack([d[:, actuators], f[:, disturbance]])[sensors + judged],
    )
    step = sample_time if source.is_discrete(sample_time) else None
    if step and table.stiffness_scale is not None:
        raise InputError("plant.stiffness_scale needs a continuous model. Remove it.")
    # `plant.modes` counts the poles of the delays too, so then they have to stay states.
    delayed = without_shift_registers(system) if step and table.modes is None else Delayed(system)
    poles, remedy = spectrum(delayed.system.a).poles, "Check plant.a."
    if not step and np.abs(poles).max() <= 1:
        remedy = "If it is discrete, set plant.sample_time."
    elif step and table.sample_time is None and delayed.taps is None and (poles.real < 0).all():
        remedy = "Its file has a sample time. If it is continuous, set plant.sample_time = 0."
        if np.abs(poles).max() < 1 and len(a) > 1:
            warn(f"{source.subject} is read as discrete, but may be continuous. {remedy}")
    source.warn_of_delay(DELAY_NAMES)
    wording = Wording(source.subject, "plant.actuator_input", "plant.disturbance_input", remedy)
    model = linear_plant(delayed, len(sensors), step, source.kept_modes(len(poles)), wording)
    stiffness_scale: Any = None if step else np.asarray(table.stiffness_scale or 1.0)
    return StateSpace(model, np.asarray(table.gain_scale), stiffness_scale)  # type: ignore[arg-type]


def _state_space(source: SystemSource) -> System:
    a = source.square("a", limits.MAX_STATES)
    b, c = source.along("b", len(a), axis=0), source.along("c", len(a), axis=1)
    usual = [name for key in "cba" for name in source.sibling(key, key.upper(), "D")]
    return System(a, b, c, source.optional("d", (len(c), len(b.T)), [*usual, "D"], _FEEDTHROUGH))


def _disturbance_matrices(
    source: SystemSource, b: np.ndarray, d: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    table, e, f = source.table, b, d
    if table.b_disturbance is not None:
        e = source.along("b_disturbance", len(b), axis=0)
        usual = source.sibling("b_disturbance", "B", "D")
        f = source.optional("d_disturbance", (len(d), len(e.T)), usual, "F")
    elif table.d_disturbance is not None:
        raise InputError("plant.d_disturbance needs plant.b_disturbance. Set it, to zeros if none.")
    likely = "E" if table.b_disturbance else r"E|B_?(w|dist\w*)" + "|B_?d" * (not source.find("Ad"))
    for name in source.unused(likely, lambda shape: len(b) in shape):
        warn(
            f"{source.file} has a variable {name}, which is not used. If it is the disturbance's "
            f'matrix, set plant.b_disturbance = "{name}". If the model is E x\' = A x + B u, '
            "save E⁻¹A and E⁻¹B."
        )
    return e, f


def _inputs(source: SystemSource, inputs: int, columns: int) -> tuple[list[int], list[int]]:
    """The columns of B that the actuators drive, and the column that the disturbance takes."""
    table, names = source.table, source.table.input_names
    actuators = source.indices("actuator_input", inputs, "input(s)", names)
    names = names if table.b_disturbance is None else None

    def label(index: int) -> str:
        return f"{index + 1} ({names[index]})" if names else str(index + 1)

    disturbance, driven = [0], actuators if table.b_disturbance is None else []
    if table.disturbance_input is not None:
        disturbance = source.indices("disturbance_input", columns, "disturbance input(s)", names)
    elif idle := [label(index) for index in range(1, columns) if index not in driven]:
        warn(
            f"In {source.subject}, the disturbance enters at input {label(0)}, and nothing at "
            f"{listing(idle)}. Set plant.disturbance_input to the one that is meant."
        )
    if table.actuator_input is not None or len(driven) < 2:
        return actuators, disturbance
    others = [index for index in actuators if index not in disturbance]
    if isinstance(table.disturbance_input, str):
        return others, disturbance
    warn(
        f"In {source.subject}, input {label(disturbance[0])} takes the disturbance and is "
        f"also driven as an actuator. Set plant.actuator_input = {[n + 1 for n in others]} to "
        f"drive only the rest, or to {[n + 1 for n in actuators]} if that is meant."
        + " A disturbance that is given by its name is not driven."
        * bool(names)
    )
    return actuators, disturbance


def controller_matrices(table: Any, sample_time: float, inputs: int, outputs: int) -> System:
    """From the plant's `outputs` to its `inputs`. A file alone supplies A, B, C and D."""
    has_fraction = bool(table.numerator or table.denominator)
    has_matrices = any(is_given(getattr(table, key)) for key in "abcd")
    if has_fraction and has_matrices:
        raise InputError(
            "controller has both a transfer function and matrices. Keep controller.numerator and "
            "controller.denominator, or controller.a to controller.d."
        )
    if table.file and not (has_fraction or has_matrices):
        table, has_matrices = table.model_copy(update={"a": "A", "b": "B", "c": "C"}), True
    source = SystemSource("controller", table)
    missing = [key for key in "abc" if getattr(table, key) is None]
    if not has_matrices:
        system = _fraction(source, inputs)
    elif len(missing) == 3:
        empty = np.zeros((0, 0)), np.zeros((0, outputs)), np.zeros((inputs, 0))
        system = System(*empty, source.shaped("d", (inputs, outputs)))
    elif missing:
        raise InputError(f"controller.{missing[0]} is missing. Give a, b and c together.")
    else:
        system = _state_space(source)
    source.require_discrete(sample_time, is_static=not system.a.size)
    if system.d.shape != (inputs, outputs):
        raise InputError(
            f"{source.subject} has {len(system.d.T)} input(s) and {len(system.d)} output(s), but "
            f"there are {outputs} sensor(s) and {inputs} actuator(s). Give controller.b a column "
            "for each sensor, and controller.c a row for each actuator."
        )
    return system


def _fraction(source: SystemSource, channels: int) -> System:
    """The same transfer function from each sensor to the actuator of the same number."""
    table, one = source.table, np.ones(1)
    numerator = source.vector("numerator") if table.numerator else one
    denominator = source.denominator("denominator") if table.denominator else one
    single = one_output([(numerator, denominator)])
    if len(single.a) * channels > limits.MAX_STATES:
        raise InputError(
            f"{source.subject} has more than {limits.MAX_STATES:,} states for {channels} "
            "actuators. Shorten controller.numerator and controller.denominator."
        )
    return System(*(np.kron(np.eye(channels), part) for part in single))
