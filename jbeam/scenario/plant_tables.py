"""What every `[plant]` table answers, and the paper's cantilever."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from pydantic import Field

from jbeam import limits
from jbeam.scenario.fields import (
    PHYSICAL,
    About,
    Context,
    Count,
    Indices,
    KindTable,
    NonNegative,
    Positive,
    as_list,
    listed,
)
from jbeam.units import UNKNOWN, Units

if TYPE_CHECKING:
    from jbeam.blocks.plants.cantilever import Cantilever

Modes = Annotated[Count | None, About("Keep only this many of the lowest modes.")]
MassDamping = Annotated[NonNegative, PHYSICAL, About("α in C = αM + βK.", "1/s", ("alpha",))]
StiffnessDamping = Annotated[NonNegative, PHYSICAL, About("β in C = αM + βK.", "s", ("beta",))]
Length = Annotated[Positive, PHYSICAL, About("Length.", "m", ("L",))]
Width = Annotated[Positive, PHYSICAL, About("Width, across the motion.", "m", ("h",))]
Thickness = Annotated[Positive, PHYSICAL, About("Thickness, along the motion.", "m", ("b",))]

# No beam is less dense than a light foam, in kg/m³.
_LIGHTEST = 20.0
# This is twice the density of the densest metal.
_DENSEST = 50_000.0
# A Young's modulus under so many pascals is softer than rubber.
_SOFTEST = 5e5


class PlantTable(KindTable):
    """Its `build` gives an `AbstractPlant` or an `AbstractStructure`."""

    section: ClassVar[str] = "plant"
    stiffness_keys: ClassVar[tuple[str, ...]] = ()
    """The keys that a rig's error in stiffness multiplies. Without any, it moves each mode."""
    damping_keys: ClassVar[tuple[str, ...]] = ()
    """The keys that a rig's error in damping multiplies."""

    def units(self, mechanical: bool) -> Units:
        """The signals' units. A `mechanical` plant's outputs are displacements under forces."""
        return Units() if mechanical else UNKNOWN

    def judged_names(self) -> list[str] | None:
        """What the user calls each judged point. Without names, the points are numbered."""
        return None

    def actuator_places(self, count: int) -> Mapping[str, Sequence[float]]:
        """About `count` values along the structure, of the key that places its one actuator."""
        return {}


class CantileverTable(PlantTable):
    """A clamped beam of rigid elements. Nodes count from 1 at the clamp."""

    stiffness_keys: ClassVar = ("youngs_modulus",)
    damping_keys: ClassVar = ("mass_damping", "stiffness_damping")

    kind: Literal["cantilever"] = "cantilever"
    length: Length
    width: Width
    thickness: Thickness
    mass: Annotated[Positive, PHYSICAL, About("Mass of the whole beam.", "kg", ("m",))]
    youngs_modulus: Annotated[Positive, PHYSICAL, About("Young's modulus.", "Pa", ("E",))]
    stiffness_scale: Annotated[
        Positive, PHYSICAL, About("1 is Euler–Bernoulli. The paper's tables need 3.")
    ] = 1.0
    elements: Annotated[
        Count, Field(le=limits.MAX_ELEMENTS), About("Rigid elements.", "", ("n_b",))
    ] = 20
    mass_damping: MassDamping = 1.5
    stiffness_damping: StiffnessDamping = 2.5e-4
    actuator_node: Annotated[Indices, About("Where each actuator pushes.", "", ("i_u",))]
    disturbance_node: Annotated[Count, About("Where the disturbance pushes.", "", ("i_d",))]
    sensor_node: Annotated[
        Indices | None, About("Where each sensor is. By default the tip.", "", ("i_y",))
    ] = None
    performance_node: Annotated[
        Indices | None, About("Where attenuation is judged. By default at the sensors.")
    ] = None
    modes: Modes = None
    cubic_stiffness: Annotated[
        NonNegative | None, PHYSICAL, About("Adds a spring to the ground: force −k w³.", "N/m³")
    ] = None
    cubic_node: Annotated[Count | None, About("Where that spring acts. By default the tip.")] = None

    def build(self, context: Context) -> "Cantilever":
        from jbeam.blocks.plants.cantilever import Cantilever

        has_spring = self.cubic_stiffness is not None
        return self.mirror(
            Cantilever,
            actuator_node=as_list(self.actuator_node),
            sensor_node=as_list(self.sensor_node or self.elements),
            performance_node=listed(self.performance_node),
            cubic_node=(self.cubic_node or self.elements) if has_spring else None,
        )

    def judged_names(self) -> list[str]:
        nodes = self.performance_node or self.sensor_node or self.elements
        return [f"node {node}" for node in as_list(nodes)]

    def actuator_places(self, count: int) -> Mapping[str, Sequence[float]]:
        nodes = sorted({math.ceil(self.elements * n / count) for n in range(1, count + 1)})
        return {"actuator_node": nodes} if len(as_list(self.actuator_node)) == 1 else {}

    def problems(self, scenario: object) -> Iterator[str]:
        for key, value in self:
            counted = key.endswith("_node") or key == "modes"
            if counted and value is not None and max(as_list(value)) > self.elements:
                yield (
                    f"plant.{key} = {value} is past plant.elements = {self.elements}. "
                    f"Use 1 to {self.elements}."
                )
        if self.cubic_node is not None and self.cubic_stiffness is None:
            yield "plant.cubic_node has no spring. Set plant.cubic_stiffness too."

    def doubts(self, scenario: object) -> Iterator[str]:
        density = self.mass / self.length / self.width / self.thickness
        keys = "plant.mass, length, width and thickness give"
        return material_doubts(density, keys, self.youngs_modulus)


def material_doubts(density: float, source: str, youngs_modulus: float) -> Iterator[str]:
    """Signs that a beam is not given in SI units. `source` names the keys behind the density."""
    if not _LIGHTEST <= density <= _DENSEST:
        yield (
            f"{source} a density of {density:.2g} kg/m³, and steel has 7,850. "
            "Check that the units are kilograms and metres."
        )
    if youngs_modulus < _SOFTEST:
        yield (
            f"plant.youngs_modulus = {youngs_modulus:g} Pa is softer than rubber. "
            "Check that it is in pascals: 200 GPa is 200e9."
        )
