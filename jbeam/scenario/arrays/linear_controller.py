"""The matrices of a fixed controller, from the table that names its arrays."""

import numpy as np

from jbeam import limits
from jbeam.errors import InputError
from jbeam.models.realisation import System
from jbeam.models.systems import one_output
from jbeam.scenario.arrays.sources import Keys, is_given
from jbeam.scenario.arrays.system_sources import SystemSource


def controller_matrices(table: Keys, sample_time: float, inputs: int, outputs: int) -> System:
    """Read and check a controller. A file that is named alone supplies A, B, C and D.

    Args:
        table: A `LinearTable`.
        sample_time: The scenario's, in seconds.
        inputs: The number of actuators.
        outputs: The number of sensors.

    Returns:
        The discrete system from the sensors to the actuators.
    """
    values = dict(table)
    given = {key for key, value in values.items() if is_given(value)}
    has_fraction = not given.isdisjoint({"numerator", "denominator"})
    has_matrices = not given.isdisjoint({"a", "b", "c", "d"})
    if has_fraction and has_matrices:
        raise InputError(
            "controller has both a transfer function and matrices. Keep controller.numerator and "
            "controller.denominator, or controller.a to controller.d."
        )
    if "file" in given and not (has_fraction or has_matrices):
        values |= {"a": "A", "b": "B", "c": "C"}
        has_matrices = True
    source = SystemSource("controller", values.items())
    missing = [key for key in "abc" if values[key] is None]
    if not has_matrices:
        system = _from_fraction(source, given, inputs)
    elif len(missing) == 3:
        system = _static_gain(source.shaped("d", (inputs, outputs)))
    elif missing:
        raise InputError(f"controller.{missing[0]} is missing. Give a, b and c together.")
    else:
        system = source.state_space()
    source.require_discrete(sample_time, is_static=not system.a.size)
    rows, columns = system.d.shape
    if (rows, columns) != (inputs, outputs):
        raise InputError(
            f"{source.subject} has {columns} input(s) and {rows} output(s), but "
            f"there are {outputs} sensor(s) and {inputs} actuator(s). Give controller.b a column "
            "for each sensor, and controller.c a row for each actuator."
        )
    return system


def _static_gain(d: np.ndarray) -> System:
    rows, columns = d.shape
    return System(a=np.zeros((0, 0)), b=np.zeros((0, columns)), c=np.zeros((rows, 0)), d=d)


def _from_fraction(source: SystemSource, given: set[str], channels: int) -> System:
    """The same transfer function from each sensor to the actuator of the same number."""
    numerator = source.vector("numerator") if "numerator" in given else np.ones(1)
    denominator = source.denominator("denominator") if "denominator" in given else np.ones(1)
    single = one_output([(numerator, denominator)])
    if len(single.a) * channels > limits.MAX_STATES:
        raise InputError(
            f"{source.subject} has more than {limits.MAX_STATES:,} states for {channels} "
            "actuators. Shorten controller.numerator and controller.denominator."
        )
    return System(*(np.kron(np.eye(channels), part) for part in single))
