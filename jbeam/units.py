"""The units of a plant's signals, which head every table, plot and stored result."""

from typing import NamedTuple

_PER_SECOND = {"displacement": "", "velocity": "/s", "acceleration": "/s^2"}


class Units(NamedTuple):
    """A unit is "1" where the plant does not know it."""

    input: str = "N"
    disturbance: str = "N"
    output: str = "m"
    """At the sensors, before any derivative."""
    judged: str = "m"

    def measurement(self, measures: str) -> str:
        """The unit of what is sampled, for a value of `sensor.measures`."""
        return self.output + _PER_SECOND[measures]


def quotient(above: str, below: str) -> str:
    """The unit of a gain. A unit that is not known is named only if the other one is."""
    if above == below == "1":
        return "1"
    above, below = ("unit" if unit == "1" else unit for unit in (above, below))
    above = f"({above})" if below == "s" and "/" in above else above
    return f"{above}/({below})" if set(below) & set("/ *·") else f"{above}/{below}"


UNKNOWN = Units("1", "1", "1", "1")
