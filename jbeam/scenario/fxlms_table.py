"""The `[controller]` table of filtered-x LMS."""

from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from jbeam.scenario.control_tables import ControllerTable, Model, ModelTaps, Start
from jbeam.scenario.fields import (
    About,
    Context,
    NonNegative,
    Order,
    Positive,
)
from jbeam.settings import Setting

if TYPE_CHECKING:
    from jbeam.blocks.controllers.fxlms import FxLMS


class FxLMSTable(ControllerTable):
    """Normalised filtered-x LMS. It measures the disturbance and has the true control path."""

    needs_model: ClassVar[bool] = True

    kind: Literal["fxlms"]
    start: Start = 2.5
    order: Annotated[
        Order, Setting("integer", 2, 64), About("Adapted weights an actuator.", "samples")
    ] = 20
    model_taps: Annotated[ModelTaps, About("Length of its model of the path.", "samples")] = 512
    step_size: Annotated[
        Positive, Setting("log", 1e-4, 1.0, tuned=True, cautious=-1), About("Normalised step size.")
    ] = 0.01
    leakage: Annotated[
        NonNegative,
        Setting("log", 1e-6, 1.0, tuned=True),
        About("Pulls the weights towards zero, relative to the step size."),
    ] = 0.0
    model: Model = None

    def build(self, context: Context) -> "FxLMS":
        from jbeam.blocks.controllers.fxlms import FxLMS

        return self.mirror(FxLMS)

    def model_samples(self) -> int:
        return self.model_taps

    def idle_keys(self, scenario: object) -> tuple[str, ...]:
        return ("filter.gain",)  # Its normalised step makes it blind to the gain.
