"""The kinds of `[filter]` table, and the `[virtual_sensor]` before it."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from jbeam.scenario.fields import About, Context, KindTable, Positive, Table, Taps, check_taps
from jbeam.settings import Setting

FilterGain = Annotated[
    Positive,
    Setting("log", 0.01, 30, "filter_gain", tuned=True, prior=(3, 4)),
    About("Gain.", "", ("K_g",)),
]


class FilterTable(KindTable):
    """Its `build` gives an `AbstractFilter` or an `AbstractFilterDesign`."""

    section: ClassVar[str] = "filter"
    has_formula: ClassVar[bool] = True
    """Whether its block knows its own frequency response. Otherwise the tuner measures that."""


class GainTable(FilterTable):
    """z = gain · (r − y)."""

    kind: Literal["gain"] = "gain"
    gain: FilterGain = 1.0

    def build(self, context: Context) -> Any:
        from jbeam.blocks.filters import Gain

        return self.mirror(Gain)


class LowpassTable(FilterTable):
    """A second-order low-pass filter."""

    kind: Literal["lowpass"]
    gain: FilterGain = 1.0
    cutoff: Annotated[
        Positive,
        Setting("log", 0.01, 0.499, "sample_rate", tuned=True, starts=(0.06, 0.3)),
        About("Natural frequency.", "Hz", ("omega_lp",)),
    ]
    damping: Annotated[
        Positive,
        Field(lt=1),
        Setting("log", 0.03, 0.99, tuned=True),
        About("Damping ratio.", "", ("zeta_lp",)),
    ] = 0.8

    def build(self, context: Context) -> Any:
        from jbeam.blocks.filters import Lowpass

        return self.mirror(Lowpass)


class EstimatorTable(FilterTable):
    """Estimates displacement from acceleration."""

    kind: Literal["estimator"]
    gain: FilterGain = 1.0
    window: Annotated[
        Positive,
        Setting("log", 0.1, 300, tuned=True, starts=(1.0, 8.0)),
        About("Length of the high-pass filters' average.", "samples", ("nu_hp",)),
    ] = 20.0

    def build(self, context: Context) -> Any:
        from jbeam.blocks.filters import Estimator

        return self.mirror(Estimator)


class VirtualSensorTable(Table):
    """Adds past inputs to the measurement, so that quieting the sum quiets the judged output.

    It serves an aliased accelerometer, or a sensor away from the point that matters.
    """

    coefficients: Annotated[
        Literal["auto"] | Taps,
        Setting("array", natural="path_gain", tuned=True),
        About(
            "Of u_(k−1), u_(k−2), ...: numbers, or matrices with a row for each sensor. "
            '`"auto"` designs two for each tone on the scenario\'s plant.'
        ),
    ] = "auto"

    def build(self, context: Context) -> Any:
        """The block, or None if it is still to be designed."""
        from jbeam.blocks.stages.virtual_sensor import VirtualSensor

        if self.coefficients == "auto":
            return None
        check_taps("virtual_sensor.coefficients", self.coefficients, context)
        return self.mirror(VirtualSensor)
