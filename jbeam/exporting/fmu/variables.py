"""The unit's inputs and outputs. Its XML and its C are both written from this one list."""

from typing import Literal, NamedTuple

from jbeam.blocks.stages.base import Fault, Phase
from jbeam.exporting.sources import Controller


class Variable(NamedTuple):
    """A signal with one channel or several."""

    name: str
    kind: Literal["Real", "Integer", "Boolean"]
    causality: Literal["input", "output"]
    about: str
    unit: str = "1"
    """It is "1" where there is none, or where the plant does not know it."""
    channels: int = 1

    @property
    def channel_names(self) -> list[str]:
        """FMI 2.0 has only scalars. Importers join those that are numbered from 1 into a vector."""
        if self.channels == 1:
            return [self.name]
        return [f"{self.name}[{number}]" for number in range(1, self.channels + 1)]


def list_variables(controller: Controller) -> list[Variable]:
    """Say what passes between the unit and its importer.

    Args:
        controller: What is exported.

    Returns:
        The variables. Their channels, counted in this order from 0, are the value references.
    """
    rig = controller.destination
    unread = "" if controller.reads_disturbance else ", which this controller does not read"
    phases = "; ".join(f"{phase.value} = {phase} ({phase.about})" for phase in Phase)
    faults = "; ".join(f"{fault.value} = {fault} ({fault.about})" for fault in Fault)
    return [
        Variable(
            "measurement",
            "Real",
            "input",
            "The sensor's reading, or NaN for one that is known to be wrong",
            rig.measurement_unit,
            rig.sensors,
        ),
        Variable(
            "active",
            "Boolean",
            "input",
            "While this is false, the histories fill and the command is zero",
        ),
        Variable(
            "frozen",
            "Boolean",
            "input",
            "While this is true, the controller acts but does not adapt",
        ),
        Variable(
            "reference",
            "Real",
            "input",
            "What the measurement should be, or zero",
            rig.measurement_unit,
        ),
        Variable(
            "disturbance",
            "Real",
            "input",
            f"The measured disturbance{unread}",
            rig.disturbance_unit,
        ),
        Variable(
            "reset_adaptation",
            "Boolean",
            "input",
            "Each time that this turns true, the controller forgets what it has learnt",
        ),
        Variable(
            "command",
            "Real",
            "output",
            "The actuator's command, from the inputs at the start of the last step",
            rig.command_unit,
            rig.actuators,
        ),
        Variable("phase", "Integer", "output", f"The supervisor's state: {phases}"),
        Variable("faults", "Integer", "output", f"The sum of the last step's flags: {faults}"),
    ]
