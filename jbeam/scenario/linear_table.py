"""The `[controller]` table of a fixed linear controller."""

from typing import TYPE_CHECKING, Annotated, Literal

from jbeam.scenario.control_tables import ControllerTable, Start, TunedDelay, TunedSign
from jbeam.scenario.fields import (
    ARRAY,
    FILE,
    About,
    Context,
    Matrix,
    Positive,
    Vector,
    delay_capacity,
)
from jbeam.settings import Setting

if TYPE_CHECKING:
    from jbeam.blocks.controllers.linear import LinearController


class LinearTable(ControllerTable):
    """A fixed discrete controller from z to u: a transfer function, or A, B, C and D."""

    kind: Literal["linear"]
    start: Start = 2.5
    file: Annotated[str | None, FILE, About("The MAT or NPZ file of the named variables.")] = None
    numerator: Annotated[Vector | None, ARRAY, About("In powers of 1/q. By default 1.")] = None
    denominator: Annotated[Vector | None, ARRAY, About("In powers of 1/q. By default 1.")] = None
    a: Annotated[Matrix | None, ARRAY, About("A.")] = None
    b: Annotated[Matrix | None, ARRAY, About("B.")] = None
    c: Annotated[Matrix | None, ARRAY, About("C.")] = None
    d: Annotated[Matrix | None, ARRAY, About("D. Alone, it is a static gain.")] = None
    sample_time: Annotated[
        Positive | None, About("The sample time that it was designed for, as a check.", "s")
    ] = None
    gain: Annotated[Positive, Setting("log", 1e-2, 1e2), About("Multiplies the controller.")] = 1.0
    sign: Annotated[TunedSign, About("Multiplies the controller, 1 or −1.")] = 1
    delay: Annotated[TunedDelay, About("Delays the controller's input.", "samples")] = 0

    def build(self, context: Context) -> "LinearController":
        from jbeam.blocks.controllers.linear import LinearController, windup_gain
        from jbeam.scenario.arrays.linear_controller import controller_matrices

        matrices = controller_matrices(self, context.sample_time, context.inputs, context.outputs)
        capacity = delay_capacity(self.delay)
        windup = windup_gain(matrices.a, matrices.c)
        return self.mirror(
            LinearController, **matrices._asdict(), max_delay=capacity, windup=windup
        )
