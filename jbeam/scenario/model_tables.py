"""The kinds of `[plant]` table that give or name a model's arrays."""

from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from pydantic import AfterValidator, Field

from jbeam.scenario.fields import (
    ARRAY,
    FILE,
    FOR_EACH_CHANNEL,
    PHYSICAL,
    About,
    Context,
    Count,
    Matrix,
    NonNegative,
    Positive,
    Rows,
    Vector,
    as_list,
)
from jbeam.scenario.plant_tables import Modes, PlantTable
from jbeam.units import UNKNOWN, Units

if TYPE_CHECKING:
    from jbeam.blocks.plants.linear import StateSpace
    from jbeam.blocks.plants.modal import ModalStructure

File = Annotated[str | None, FILE, About("The MAT or NPZ file that holds the named variables.")]
GainScale = Annotated[Positive, PHYSICAL, About("Multiplies the actuators' effect.")]
Point = Count | str
Points = Point | Annotated[list[Point], FOR_EACH_CHANNEL]


def _of_one_shape(matrices: list[list[list[float]]]) -> list[list[list[float]]]:
    if len({(len(rows), len(rows[0])) for rows in matrices}) != 1:
        raise ValueError("must have a matrix of the same size for each lag")
    return matrices


# For each lag a number, a row over the sensors, or a matrix with a row for each sensor.
Numerators = (
    Vector | Rows | Annotated[list[Rows], Field(min_length=1), AfterValidator(_of_one_shape)]
)


class ModelTable(PlantTable):
    """What the plants from a user's model have in common."""

    usual_units: ClassVar[Units] = UNKNOWN
    """A system's matrices do not say whether an input is a force or a voltage."""

    input_unit: Annotated[
        str | None, About("Of the actuators. By default N for matrices and modes, or else none.")
    ] = None
    disturbance_unit: Annotated[str | None, About("By default that of the input.")] = None
    output_unit: Annotated[
        str | None, About("Of the outputs. By default m for matrices and modes, or else none.")
    ] = None

    def units(self, mechanical: bool) -> Units:
        driven = self.input_unit or self.usual_units.input
        output = self.output_unit or self.usual_units.output
        return Units(
            input=driven, disturbance=self.disturbance_unit or driven, output=output, judged=output
        )


class StateSpaceTable(ModelTable):
    """x' = A x + B u + E d and y = C x + D u + F d, or the same in discrete time.

    An input or an output is given by its number from 1, or by its name.
    """

    kind: Literal["state-space"]
    file: File = None
    a: Annotated[Matrix, ARRAY, About("A.")] = "A"
    b: Annotated[Matrix, ARRAY, About("B.")] = "B"
    c: Annotated[Matrix, ARRAY, About("C.")] = "C"
    d: Annotated[
        Matrix | None, ARRAY, About("D. By default the file's `D` (or `Dd` beside `Cd`), or zero.")
    ] = None
    b_disturbance: Annotated[
        Matrix | None, ARRAY, About("E. Without it the disturbance enters at an input.")
    ] = None
    d_disturbance: Annotated[Matrix | None, ARRAY, About("F. By default zero.")] = None
    sample_time: Annotated[
        NonNegative | None,
        About("A discrete model's sample time, or 0. By default the file's `Ts`.", "s"),
    ] = None
    input_names: Annotated[list[str] | None, About("A name for each column of B.")] = None
    output_names: Annotated[list[str] | None, About("A name for each row of C.")] = None
    actuator_input: Annotated[
        Points | None,
        About(
            "Columns of B to drive. By default all, but for a disturbance that is given by name."
        ),
    ] = None
    disturbance_input: Annotated[
        Point | None, About("The disturbance's column of E, or else of B. By default the first.")
    ] = None
    sensor_output: Annotated[Points | None, About("Rows of C to measure. By default all.")] = None
    performance_output: Annotated[
        Points | None, About("Rows of C to judge. By default the sensors'.")
    ] = None
    modes: Modes = None
    gain_scale: GainScale = 1.0
    stiffness_scale: Annotated[
        Positive | None,
        PHYSICAL,
        About("Stiffens a continuous model at constant mass and damping ratios. By default 1."),
    ] = None

    def build(self, context: Context) -> "StateSpace":
        from jbeam.scenario.arrays.state_space import state_space_plant

        return state_space_plant(self, context.sample_time)

    def judged_names(self) -> list[str] | None:
        outputs = self.performance_output or self.sensor_output
        if outputs is None:
            return self.output_names
        return [self._output_name(output) for output in as_list(outputs)]

    def _output_name(self, output: int | str) -> str:
        if isinstance(output, str):
            return output
        return self.output_names[output - 1] if self.output_names else f"output {output}"


class TransferFunctionTable(ModelTable):
    """Discrete paths from the actuators and the disturbance to the sensors, in powers of 1/q.

    With several channels, the first axis of a numerator is the lag, and its paths share the
    denominator.
    """

    kind: Literal["transfer-function"]
    file: File = None
    numerator: Annotated[
        Numerators, ARRAY, About("Of the control path: one row, or lags × sensors × actuators.")
    ] = "B"
    denominator: Annotated[Vector, ARRAY, About("Of the control path.")] = "A"
    disturbance_file: Annotated[
        str | None, FILE, About("The file of the disturbance path. By default `file`.")
    ] = None
    disturbance_numerator: Annotated[
        Vector | Rows | None,
        ARRAY,
        About("One row, or lags × sensors. Without it the disturbance enters at the first input."),
    ] = None
    disturbance_denominator: Annotated[Vector | None, ARRAY, About("Of the disturbance path.")] = (
        None
    )
    sample_time: Annotated[
        Positive | None, About("The model's sample time. By default the file's `Ts`.", "s")
    ] = None
    gain_scale: GainScale = 1.0

    def build(self, context: Context) -> "StateSpace":
        from jbeam.scenario.arrays.transfer_functions import transfer_function_plant

        return transfer_function_plant(self, context.sample_time)


class ModalTable(ModelTable):
    """What the plants that are given by their modes have in common."""

    usual_units: ClassVar = Units()
    stiffness_keys: ClassVar = ("stiffness_scale",)
    damping_keys: ClassVar = ("damping_scale",)

    modes: Modes = None
    mass_scale: Annotated[Positive, PHYSICAL, About("Multiplies the mass.")] = 1.0
    damping_scale: Annotated[NonNegative, PHYSICAL, About("Multiplies the damping.")] = 1.0
    stiffness_scale: Annotated[Positive, PHYSICAL, About("Multiplies the stiffness.")] = 1.0


class MatricesTable(ModalTable):
    """M w'' + C w' + K w = f, from a finite-element model.

    Degrees of freedom count from 1. In a file that lists nodes, "12/3" is direction 3 of node 12.
    """

    kind: Literal["matrices"]
    file: File = None
    mass: Annotated[Matrix, ARRAY, About("M.", "kg")] = "M"
    stiffness: Annotated[Matrix, ARRAY, About("K.", "N/m")] = "K"
    damping: Annotated[
        Matrix | None, ARRAY, About("C. By default the file's `C`, or zero.", "N s/m")
    ] = None
    mass_damping: Annotated[NonNegative, About("Adds αM to C.", "1/s")] = 0.0
    stiffness_damping: Annotated[NonNegative, About("Adds βK to C.", "s")] = 0.0
    damping_ratio: Annotated[NonNegative, About("Adds this damping ratio to every mode.")] = 0.0
    actuator_dof: Annotated[Points, About("Where each actuator pushes.")]
    disturbance_dof: Annotated[Point, About("Where the disturbance pushes.")]
    sensor_dof: Annotated[Points, About("Where each sensor is.")]
    performance_dof: Annotated[
        Points | None, About("Where attenuation is judged. By default at the sensors.")
    ] = None

    def build(self, context: Context) -> "ModalStructure":
        from jbeam.scenario.arrays.modal import matrices_plant

        return matrices_plant(self)

    def judged_names(self) -> list[str]:
        freedoms = as_list(self.performance_dof or self.sensor_dof)
        return [f"node {one}" if "/" in str(one) else f"dof {one}" for one in freedoms]


class ModesTable(ModalTable):
    """A table from a modal test. A point is a shape column's name, or its number from 1."""

    kind: Literal["modes"]
    file: Annotated[str, FILE, About("The CSV, MAT or NPZ file of the table.")]
    frequency_unit: Annotated[
        Literal["Hz", "rad/s"] | None, About("Needed if the file does not say.")
    ] = None
    damping_unit: Annotated[
        Literal["ratio", "percent"] | None, About("Needed if the file does not say.")
    ] = None
    actuator_point: Annotated[Points, About("Where each actuator pushes.")]
    disturbance_point: Annotated[Point, About("Where the disturbance pushes.")]
    sensor_point: Annotated[Points, About("Where each sensor is.")]
    performance_point: Annotated[
        Points | None, About("Where attenuation is judged. By default at the sensors.")
    ] = None

    def build(self, context: Context) -> "ModalStructure":
        from jbeam.scenario.arrays.modal import modes_plant

        return modes_plant(self)

    def judged_names(self) -> list[str]:
        from jbeam.scenario.arrays.modal import point_names

        return point_names(self, "performance_point" if self.performance_point else "sensor_point")
