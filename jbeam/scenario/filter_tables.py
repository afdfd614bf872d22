"""The kinds of `[filter]` table."""

from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from pydantic import Field

from jbeam.scenario.fields import About, Context, KindTable, Positive
from jbeam.settings import Setting

if TYPE_CHECKING:
    from jbeam.blocks.filters import Estimator, Gain, Lowpass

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

    def build(self, context: Context) -> "Gain":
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

    def build(self, context: Context) -> "Lowpass":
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

    def build(self, context: Context) -> "Estimator":
        from jbeam.blocks.filters import Estimator

        return self.mirror(Estimator)
