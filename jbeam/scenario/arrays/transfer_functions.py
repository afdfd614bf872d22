"""A plant from the table that names its transfer functions or its pulse responses."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from jbeam import limits
from jbeam.blocks.plants.linear import StateSpace
from jbeam.errors import InputError, warn
from jbeam.models.caching import cached
from jbeam.models.delays import Delayed
from jbeam.models.numerators import Fraction, from_fractions, side_by_side
from jbeam.models.plants import Wording, linear_plant
from jbeam.models.realisation import System
from jbeam.scenario.arrays.sources import Keys
from jbeam.scenario.arrays.system_sources import DELAY_NAMES, SystemSource


class _Table(Keys, Protocol):
    """The keys of a `TransferFunctionTable` that are read here by name."""

    disturbance_file: str | None
    gain_scale: float


class _Paths(NamedTuple):
    """The paths from some inputs to every sensor, in powers of 1/q."""

    numerators: Float[np.ndarray, "lags sensors inputs"]
    denominator: Float[np.ndarray, " terms"]

    @property
    def sensors(self) -> int:
        return self.numerators.shape[1]

    def to_sensor(self, sensor: int) -> list[Fraction]:
        """One path for each input."""
        return [(numerator, self.denominator) for numerator in self.numerators[:, sensor].T]


@cached
def transfer_function_plant(table: _Table, sample_time: float) -> StateSpace:
    """Read, check and realise the paths.

    Args:
        table: A `TransferFunctionTable`.
        sample_time: The scenario's, in seconds.

    Returns:
        The plant, which is judged at its sensors.
    """
    source = SystemSource("plant", table)
    control = _Paths(source.numerators("numerator"), source.denominator("denominator"))
    source.require_discrete(sample_time)
    source.warn_of_delay(f"{DELAY_NAMES}|d")
    for name in source.unused("F", lambda shape: min(shape) == 1 < max(shape)):
        warn(
            f"{source.file} has a variable {name}, which is not used. If the model is "
            "A y = (B / F) u, as from polydata, save conv(A, F) as the denominator."
        )
    at_first_input = control._replace(numerators=control.numerators[..., :1])
    disturbance = _disturbance_paths(source, table, sample_time, control.sensors) or at_first_input

    (a, b, c, d), taps = _realised(control, disturbance, source.subject)
    if not a.size:
        raise InputError(f"{source.subject} is a plain gain. Start plant.numerator with a 0.")
    remedy = "Check that each denominator lists the coefficients of 1, 1/q, 1/q², ..."
    wording = Wording(source.subject, "plant.numerator", "plant.disturbance_numerator", remedy)
    # The sensors' outputs are judged too.
    rows = [*range(control.sensors), *range(len(c))]
    delayed = Delayed(System(a, b, c[rows], d[rows]), taps)
    model = linear_plant(delayed, control.sensors, sample_time, None, wording)
    return StateSpace(model, np.asarray(table.gain_scale))  # type: ignore[arg-type]


def _realised(control: _Paths, disturbance: _Paths, subject: str) -> Delayed:
    """One system from (u, d) to the sensors, in which each sensor has states of its own."""
    systems: list[Delayed] = []
    for sensor in range(control.sensors):
        systems.append(from_fractions(control.to_sensor(sensor) + disturbance.to_sensor(sensor)))
        if sum(len(each.system.a) for each in systems) > limits.MAX_STATES:
            raise InputError(
                f"{subject} needs more than {limits.MAX_STATES:,} states for its channels. "
                "Shorten plant.denominator, or give the model as state-space matrices."
            )
    return side_by_side(systems)


def _disturbance_paths(
    source: SystemSource, table: _Table, sample_time: float, sensors: int
) -> _Paths | None:
    """The paths from the disturbance, or None if neither the table nor its file has any.

    They are by default `Bp` and `Ap`, or `B` and `A` of a file that holds only these paths.
    """
    control_name = source.describe("numerator")
    has_own_file = table.disturbance_file is not None
    if has_own_file:
        source = SystemSource("plant", table, "disturbance_file")
        source.require_discrete(sample_time)
    numerator = source.find("Bp", "B") if has_own_file else source.find("Bp")
    denominator = source.find("Ap", "A") if has_own_file else source.find("Ap")
    defaults = {"disturbance_numerator": numerator, "disturbance_denominator": denominator}
    missing = [key for key, found in defaults.items() if not (getattr(table, key) or found)]
    if len(missing) == 2 and not has_own_file:
        return None
    if missing:
        raise InputError(
            f"plant.{missing[0]} is missing for {source.subject}. Set it to the coefficients, or "
            "to the name of their variable."
        )
    paths = _Paths(
        source.numerators("disturbance_numerator", numerator),
        source.denominator("disturbance_denominator", denominator),
    )
    _, reached, disturbances = paths.numerators.shape
    if (reached, disturbances) != (sensors, 1):
        raise InputError(
            f"{source.describe('disturbance_numerator')} leads from {disturbances} disturbance(s) "
            f"to {reached} sensor(s), but there is one disturbance, and {control_name} has "
            f"{sensors} sensor(s). Give the first as lags × sensors, and the second as lags × "
            "sensors × actuators."
        )
    return paths
