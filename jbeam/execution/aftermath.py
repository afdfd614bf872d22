"""What some events leave behind for good, as a rig that has it from the start.

A run of such a rig is short and has a useful gradient, so a search can meet these events.
"""

import dataclasses
import math
from typing import NamedTuple, cast

import numpy as np

from jbeam.blocks.disturbances import Tones
from jbeam.blocks.events import Events
from jbeam.execution import field
from jbeam.loop.loop import Loop
from jbeam.scenario.scenario import Scenario


class Aftermath(NamedTuple):
    """One event's lasting effect. All those of one search give loops of the same structure.

    Attributes:
        event: Its name, or "" if nothing has happened.
        size: As `field` takes it.
        most_delay: The samples that any event of the search adds to the actuator's delay.
        shows_late: Whether it needs a long run.
    """

    event: str
    size: float
    most_delay: int
    shows_late: bool = False

    def apply(self, scenario: Scenario, loop: Loop, amplitude: float) -> Loop:
        """Change a rig.

        Args:
            scenario: The model.
            loop: The rig, which has its length already.
            amplitude: Of the measurement without control.

        Returns:
            The loop after the event.
        """
        sensor, actuator = loop.sensor, loop.actuator
        own_bias = 0.0 if sensor.bias is None else sensor.bias
        own_delay = 0 if actuator.delay is None else int(actuator.delay)
        bias = np.atleast_1d(own_bias + self._of("converters") * amplitude)
        delay = np.asarray(own_delay + math.ceil(self._of("latency")))
        room = actuator.max_delay + self.most_delay
        loop = dataclasses.replace(
            loop,
            sensor=dataclasses.replace(sensor, bias=bias),  # type: ignore[arg-type]
            actuator=dataclasses.replace(actuator, delay=delay, max_delay=room),  # type: ignore[arg-type]
        )
        if not field.has_steady_tones(scenario):
            return loop
        tones = cast(Tones, loop.disturbance)
        added = np.array([[0, 0, *field.new_tone(tones, self._of("harmonic"), loop.sample_time)]])
        loop = loop.set({"disturbance.frequency": tones.frequency * (1 + self._of("speed"))})
        return dataclasses.replace(loop, events=Events(tones=added))  # type: ignore[arg-type]

    def _of(self, event: str) -> float:
        return self.size if event == self.event else 0.0


def aftermaths(scenario: Scenario, loop: Loop, sizes: field.Sizes) -> list[Aftermath]:
    """List the lasting effects that a scenario's rig can have.

    Args:
        scenario: The model.
        loop: Its loop.
        sizes: Checked by `field.check_sizes`.

    Returns:
        One for each such event, with the two that tell designs apart best at the end. There are
        none if the scenario has its own course of events.
    """
    if not loop.stationary or loop.disturbance.character == "hit":
        return []
    of_tones = ["speed", "harmonic"] if field.has_steady_tones(scenario) else []
    lasting = ["converters", *of_tones, "latency"]
    chosen = field.chosen_sizes(sizes)
    most_delay = math.ceil(chosen.get("latency", 0))
    # A phase that is off may tell only once the controller has forgotten its start.
    return [
        Aftermath(name, chosen[name], most_delay, shows_late=name == "latency")
        for name in lasting
        if name in chosen
    ]
