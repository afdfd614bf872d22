"""The `[plant]` table of a laboratory beam."""

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, NamedTuple, Protocol

from pydantic import Field

from jbeam import limits
from jbeam.scenario.fields import (
    FOR_EACH_CHANNEL,
    PHYSICAL,
    About,
    Context,
    Count,
    NonNegative,
    Positive,
    Sizes,
    as_list,
    listed,
)
from jbeam.scenario.hardware_tables import SensorTable
from jbeam.scenario.plant_tables import Length, PlantTable, Thickness, Width, material_doubts
from jbeam.scenario.run_tables import MetricsTable
from jbeam.scenario.signal_tables import Excitation
from jbeam.settings import Setting
from jbeam.units import Units

if TYPE_CHECKING:
    from jbeam.blocks.plants.beam import Beam

Amounts = NonNegative | Annotated[list[NonNegative], FOR_EACH_CHANNEL]
POSITION = Setting("linear")

_MAX_MODES = 100
# Each lump of mass is a row of a dense eigenproblem.
_MAX_LUMPS = 4_000
_ELEMENTS_A_MODE = 3
_LEAST_ELEMENTS = 24
# The first dropped mode acts as if static only if it is so many times the highest tone.
_HEADROOM = 2
# Two places that differ by this share of the length are the same.
_ROUNDING = 1e-9
# Shear does not matter in a beam that is so many times longer than it is thick.
_SLENDER = 10
# A longer beam was probably not given in metres.
_LONGEST = 100
# A larger d31 was probably not given in m/V.
_LARGEST_D31 = 1e-8
# A softer patch was probably not given in pascals.
_SOFTEST_PATCH = 1e6
# Mode n of the bare beam has about n + this many half waves.
_WAVES = {"clamped-free": -0.5, "clamped-clamped": 0.5, "pinned-pinned": 0, "clamped-pinned": 0.25}
# A patch needs these keys. Messages quote the values, which are those of a usual PZT.
_CERAMIC = {
    "patch_thickness": "0.3e-3",
    "patch_density": "7800",
    "patch_youngs_modulus": "62e9",
    "patch_d31": "180e-12",
    "patch_permittivity": "1750",
}


class _Tables(Excitation, Protocol):
    """What this table's checks read of the scenario."""

    sensor: SensorTable
    metrics: MetricsTable


class _Span(NamedTuple):
    """Where a patch lies, in metres from the root. For a point, the two ends are the same."""

    start: float
    end: float


class BeamTable(PlantTable):
    """An Euler–Bernoulli beam with masses and piezo patches. Positions count from the root."""

    stiffness_keys: ClassVar = ("youngs_modulus",)
    damping_keys: ClassVar = ("damping_ratio",)

    kind: Literal["beam"]
    length: Length
    width: Width
    thickness: Thickness
    density: Annotated[Positive, PHYSICAL, About("Density.", "kg/m³", ("rho",))]
    youngs_modulus: Annotated[Positive, PHYSICAL, About("Young's modulus.", "Pa", ("E",))]
    damping_ratio: Annotated[NonNegative, Field(lt=1), PHYSICAL, About("Of every mode.")] = 0.01
    supports: Annotated[
        Literal["clamped-free", "clamped-clamped", "pinned-pinned", "clamped-pinned"],
        About("At the root and at the far end."),
    ] = "clamped-free"
    tip_mass: Annotated[NonNegative | None, PHYSICAL, About("At the free end.", "kg")] = None
    point_mass: Annotated[Amounts | None, PHYSICAL, About("Of all masses, or of each.", "kg")] = (
        None
    )
    point_mass_position: Annotated[Amounts | None, POSITION, About("Of each mass.", "m")] = None
    actuator_position: Annotated[
        Amounts, POSITION, About("Of each force, or of the middle of each patch.", "m")
    ]
    disturbance_position: Annotated[
        NonNegative | Literal["base"],
        POSITION,
        About('Of a force, or `"base"` for an acceleration of the supports in m/s².', "m"),
    ]
    sensor_position: Annotated[
        Amounts | None,
        POSITION,
        About("Of each sensor, or of the middle of each patch. By default the free tip.", "m"),
    ] = None
    performance_position: Annotated[
        Amounts | None,
        POSITION,
        About(
            "Where attenuation is judged. By default at the sensors, or if they are patches, at "
            "the free tip or the middle of the span.",
            "m",
        ),
    ] = None
    actuator_patch_length: Annotated[
        Sizes | None, PHYSICAL, About("Makes the actuators patches, driven in volts.", "m")
    ] = None
    sensor_patch_length: Annotated[
        Sizes | None, PHYSICAL, About("Makes the sensors patches, read in volts.", "m")
    ] = None
    patch_width: Annotated[Positive | None, PHYSICAL, About("By default the beam's.", "m")] = None
    patch_thickness: Annotated[Positive | None, PHYSICAL, About("Of every patch.", "m")] = None
    patch_density: Annotated[Positive | None, PHYSICAL, About("Of every patch.", "kg/m³")] = None
    patch_youngs_modulus: Annotated[
        Positive | None, PHYSICAL, About("With the electrodes shorted.", "Pa")
    ] = None
    patch_d31: Annotated[
        float | None, PHYSICAL, About("Strain for a unit field. Its sign is the polarity.", "m/V")
    ] = None
    patch_permittivity: Annotated[
        Positive | None, PHYSICAL, About("Relative to a vacuum. Only sensors need it.")
    ] = None
    patch_faces: Annotated[
        Annotated[Count, Field(le=2)] | None,
        About("2 makes each patch a pair. By default 1, with actuators opposite the sensors."),
    ] = None
    modes: Annotated[
        Count, Field(le=_MAX_MODES), About("Modes to keep. The rest act as if static.")
    ] = 12
    elements: Annotated[
        Annotated[Count, Field(le=limits.MAX_ELEMENTS)] | None,
        About(f"By default {_ELEMENTS_A_MODE} a mode, and at least {_LEAST_ELEMENTS}."),
    ] = None

    def build(self, context: Context) -> "Beam":
        from jbeam.blocks.plants.beam import Beam

        lists = [key for key, _ in self if key.endswith(("_position", "_length", "point_mass"))]
        changes = {key: listed(getattr(self, key)) for key in lists} | {
            "disturbance_position": None if self._is_shaken else self.disturbance_position,
            "elements": self._elements,
            "patch_faces": self.patch_faces or 1,
        }
        return self.mirror(Beam, **changes)

    def units(self, mechanical: bool) -> Units:
        return Units(
            input="V" if self.actuator_patch_length else "N",
            disturbance="m/s^2" if self._is_shaken else "N",
            output="V" if self.sensor_patch_length else "m",
        )

    def judged_names(self) -> list[str]:
        places = self.performance_position
        if places is None and not self.sensor_patch_length:
            places = self.sensor_position
        if places is None:
            return ["tip" if self._has_free_tip else "middle"]
        return [f"{place:g} m" for place in as_list(places)]

    def actuator_places(self, count: int) -> dict[str, list[float]]:
        (start, end), *other_actuators = self._spans("actuator")
        if other_actuators:
            return {}
        half = (end - start) / 2
        room = self.length - (end - start)
        # A patch may touch a support, but a force there does nothing.
        is_force = not half
        first = 1 if is_force else 0
        last = first + count - 1
        intervals = last + 1 if is_force and not self._has_free_tip else max(last, 1)
        places = [round(half + room * n / intervals, 12) for n in range(first, last + 1)]
        moved = {at: self.model_copy(update={"actuator_position": at}) for at in places}
        valid = [at for at, table in moved.items() if not any(table._misplaced())]
        return {"actuator_position": valid}

    def problems(self, scenario: _Tables) -> Iterator[str]:
        if unmatched := list(self._missing_keys()):
            yield from unmatched
            return
        yield from self._misplaced()
        yield from self._too_coarse(scenario)
        if self.sensor_patch_length and scenario.sensor.measures == "acceleration":
            yield (
                'sensor.measures = "acceleration" needs a point, but the sensors are patches. '
                'Remove plant.sensor_patch_length, or use "displacement", which gives their volts.'
            )
        judges_metres = scenario.metrics.signal != "measurement"
        if self.sensor_patch_length and scenario.reference is not None and judges_metres:
            yield (
                "[reference] is in the volts of the sensor patch, but the beam is judged in "
                'metres. Set metrics.signal = "measurement".'
            )

    def doubts(self, scenario: _Tables) -> Iterator[str]:
        yield from material_doubts(self.density, "plant.density gives", self.youngs_modulus)
        if self.length < _SLENDER * self.thickness:
            yield (
                f"plant.thickness = {self.thickness:g} m is over a tenth of the length, so shear, "
                "which the model leaves out, matters. Check that both are in metres."
            )
        if self.length > _LONGEST:
            yield f"plant.length = {self.length:g} m is very long. Check that it is in metres."
        if abs(self.patch_d31 or 0) > _LARGEST_D31:
            yield f"plant.patch_d31 = {self.patch_d31:g} must be in m/V: 180 pC/N is 180e-12."
        if (self.patch_permittivity or 1) < 1:
            yield "plant.patch_permittivity is under 1. Give it relative to a vacuum, as 1750."
        if (self.patch_youngs_modulus or math.inf) < _SOFTEST_PATCH:
            yield "plant.patch_youngs_modulus is very low. Check that it is in pascals, as 62e9."
        if (self.patch_thickness or 0) > self.length / _SLENDER:
            yield "plant.patch_thickness is over a tenth of the length. Check that it is in metres."
        if self._least_frequency(self.modes + 1) < (nyquist := 0.5 / scenario.sample_time):
            yield (
                f"plant.modes = {self.modes} may drop modes below the Nyquist frequency of "
                f"{nyquist:g} Hz, which a controller can excite. {self._more_modes(nyquist)}"
            )

    @property
    def _has_free_tip(self) -> bool:
        return self.supports == "clamped-free"

    @property
    def _is_shaken(self) -> bool:
        return self.disturbance_position == "base"

    @property
    def _elements(self) -> int:
        return self.elements or max(_ELEMENTS_A_MODE * self.modes, _LEAST_ELEMENTS)

    def _spans(self, role: str) -> list[_Span]:
        """Where each part of a role lies. A role, such as "sensor", begins its keys' names."""
        centres = getattr(self, f"{role}_position")
        sizes = itertools.cycle(as_list(getattr(self, f"{role}_patch_length", None) or 0))
        places = [] if centres in (None, "base") else as_list(centres)
        return [
            _Span(at - size / 2, at + size / 2) for at, size in zip(places, sizes, strict=False)
        ]

    def _patches(self) -> dict[str, list[_Span]]:
        """The spans of the roles that are played by patches."""
        roles = [role for role in ("actuator", "sensor") if getattr(self, f"{role}_patch_length")]
        return {role: self._spans(role) for role in roles}

    def _missing_keys(self) -> Iterator[str]:
        for key in ("point_mass", "actuator_patch_length", "sensor_patch_length"):
            place = key.removesuffix("_patch_length") + "_position"
            sizes = listed(getattr(self, key))
            places = listed(getattr(self, place))
            if sizes and not places:
                yield f"plant.{key} needs plant.{place}. Add it, in metres from the root."
            elif sizes and places and len(sizes) not in (1, len(places)):
                yield f"plant.{key} needs one value, or one for each in plant.{place}."
        if self.point_mass is None and self.point_mass_position is not None:
            yield "plant.point_mass_position has no mass. Set plant.point_mass too."
        if not self._has_free_tip and self.sensor_position is None:
            yield f"plant.sensor_position is missing, and a {self.supports} beam has no free tip."
        yield from self._missing_patch_keys()

    def _missing_patch_keys(self) -> Iterator[str]:
        given = [key for key, value in self if key.startswith("patch_") and value is not None]
        if not self._patches():
            if given:
                yield (
                    f"plant.{given[0]} is set, but the beam has no patch. Set "
                    "plant.actuator_patch_length or plant.sensor_patch_length, or remove it."
                )
            return
        for key, usual in _CERAMIC.items():
            is_needed = key != "patch_permittivity" or self.sensor_patch_length
            if is_needed and not getattr(self, key):
                state = "zero" if key in given else "missing"
                yield f"plant.{key} is {state}, and a patch needs it. A usual PZT has {usual}."

    def _misplaced(self) -> Iterator[str]:
        for role in ("actuator", "disturbance", "sensor", "performance", "point_mass"):
            for span in self._spans(role):
                yield from self._place_problems(role, span)
        if self.tip_mass and not self._has_free_tip:
            yield (
                f"plant.tip_mass would sit on a support of a {self.supports} beam. Remove it, or "
                "place it with plant.point_mass and plant.point_mass_position."
            )
        if (self.patch_width or 0) > self.width:
            yield f"plant.patch_width is more than plant.width = {self.width:g} m. Narrow it."
        yield from self._overlaps()

    def _place_problems(self, role: str, span: _Span) -> Iterator[str]:
        """Refuse a part that lies beyond the beam's ends, or that would act on a support."""
        start, end = span
        slack = _ROUNDING * self.length
        half = (end - start) / 2
        key = f"plant.{role}_position = {(start + end) / 2:g} m"
        is_on_support = end < slack or (not self._has_free_tip and start > self.length - slack)
        if end - start > self.length + slack:
            yield f"plant.{role}_patch_length is more than plant.length. Shorten it."
        elif start < -slack or end > self.length + slack:
            what = f"puts a patch from {start:g} to {end:g} m," if half else "is"
            yield (
                f"{key} {what} off the beam, whose plant.length is {self.length:g} m. "
                f"Use {half:g} to {self.length - half:g} m."
            )
        elif is_on_support and role != "point_mass":
            shake = ', or use "base" to shake the supports' if role == "disturbance" else ""
            yield f"{key} is on a support, which does not move. Move it inwards{shake}."

    def _overlaps(self) -> Iterator[str]:
        """Refuse patches that share a place. Each role has its own face, unless they are pairs."""
        patches = self._patches()
        faces = [list(patches)] if self.patch_faces == 2 else [[role] for role in patches]
        slack = _ROUNDING * self.length
        for roles in faces:
            spans = sorted(span for role in roles for span in patches[role])
            if any(left.end > right.start + slack for left, right in itertools.pairwise(spans)):
                keys = " and ".join(f"plant.{role}_position" for role in roles)
                yield f"Patches overlap on one face, at {keys}. Move them apart."

    def _too_coarse(self, scenario: _Tables) -> Iterator[str]:
        tones = scenario.disturbance.frequencies()
        tone = max([*tones, getattr(scenario.reference, "frequency", 0)])
        if (dropped := self._least_frequency(self.modes + 1)) < _HEADROOM * tone:
            yield (
                f"plant.modes = {self.modes} is too few for the {tone:g} Hz tone: the first "
                f"dropped mode may be as low as {dropped:.3g} Hz, and must be twice the tone. "
                + self._more_modes(_HEADROOM * tone)
            )
        if self._elements < (least := max(2 * self.modes, 4)):
            yield f"plant.elements is too few for plant.modes = {self.modes}. Use {least} or more."
        layers = sum(map(len, self._patches().values())) * (self.patch_faces or 1)
        if (lumps := 2 * (self._elements + layers * (self._elements // 4))) > _MAX_LUMPS:
            yield (
                f"The beam and its patches need {lumps:,} lumps of mass, past the limit of "
                f"{_MAX_LUMPS:,}. Lower plant.modes or plant.elements, or use fewer patches."
            )

    def _least_frequency(self, mode: int) -> float:
        """A low estimate of a mode's frequency, in hertz."""
        # A heavy mass acts as a pin, and adds a mode below the others.
        pins = len(self._spans("point_mass")) + 0.25 * bool(self.tip_mass)
        waves = max(mode + _WAVES[self.supports] - pins, 0) * math.pi / self.length
        speed = math.sqrt(self.youngs_modulus / self.density / 12)
        return waves * waves * self.thickness * speed / (2 * math.pi)

    def _more_modes(self, frequency: float) -> str:
        """The remedy for a beam that drops modes below this frequency."""
        enough = (n for n in range(1, _MAX_MODES + 1) if self._least_frequency(n + 1) >= frequency)
        if count := next(enough, None):
            return f"Set it to {count} or more."
        return f"Even {_MAX_MODES} are too few: check the units of the beam's sizes and material."
