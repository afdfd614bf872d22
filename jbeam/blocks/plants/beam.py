"""A laboratory beam, with point masses and piezo patches, reduced to its lowest modes.

The beam's mass is gathered into lumps, and `flexibility` says how a load at one place moves every
other. The modes follow from those two. Actuators, sensors and the disturbance are all treated as
loads: by reciprocity, a sensor reads the motion that its own load would do work on.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jbeam.blocks.plants.base import AbstractStructure, Parts, Sketch
from jbeam.blocks.plants.eigenpairs import largest_eigenpairs
from jbeam.blocks.plants.flexibility import Layers, Sections, flexibility, sections
from jbeam.blocks.plants.linear import LinearPlant, modal_plant

# A patch's permittivity is given relative to that of a vacuum, which is this many F/m.
_VACUUM_PERMITTIVITY = 8.8541878e-12

# Each point mass gains this share of the beam's mass, because a mass of zero has no derivative.
_LEAST_MASS = 1e-12

# The stand-in for the dropped modes gains this damping ratio. Those modes do not ring in step, so
# their stand-in must not ring.
_RESIDUAL_DAMPING = 0.05

# A patch covers only a part of the beam, so its mass has one element for this many of the beam's.
_BEAM_ELEMENTS_A_PATCH_ELEMENT = 4

# A drawing gives the mode shapes at this many points, so that they look smooth.
_SKETCH_POINTS = 121

# An actuator patch lies below the beam, so its height is negative.
_ACTUATOR_SIDE = -1

# A sensor patch lies above the beam, so that it can share a place with an actuator.
_SENSOR_SIDE = 1

Number = Float[Array, ""]
Several = Float[Array, " several"]


class _PatchGroup(NamedTuple):
    """The patches of one role: their side of the beam, and their middles and lengths in metres."""

    side: int
    middles: Several
    lengths: Several


class _Patches(NamedTuple):
    """The piezo patches as parts of the structure and as transducers.

    Attributes:
        layers: A strip for each patch on each face that it covers.
        driving: The layers' tensions for a volt at each actuator, or None for point forces.
        sensing: Each sensor's volts for the layers' extensions, or None for point sensors.
    """

    layers: Layers
    driving: Float[Array, "inputs layers"] | None
    sensing: Float[Array, "outputs layers"] | None


class _Lumps(NamedTuple):
    """Lumps of mass: their places in metres from the root, and their sizes in kilograms."""

    places: Float[Array, " lumps"]
    masses: Float[Array, " lumps"]


class _Reduction(NamedTuple):
    """The kept modes and the first dropped one.

    The rows are the actuators, the disturbance, the sensors and the judged points, in that order.

    Attributes:
        omega: The natural frequencies in rad/s, rising.
        shapes: The mass-normalised shapes.
        static: The exact static response to each actuator, and last to the disturbance.
    """

    omega: Float[Array, " modes+1"]
    shapes: Float[Array, "rows modes+1"]
    static: Float[Array, "rows inputs+1"]


class Beam(AbstractStructure):
    """Euler–Bernoulli elements with exact flexibility, and their mass at two Gauss points each.

    Its fields are the keys of `BeamTable`, which gives their meanings and units. Without
    `disturbance_position`, the disturbance is the acceleration of the supports, and displacements
    are relative to them.
    """

    length: Number
    width: Number
    thickness: Number
    density: Number
    youngs_modulus: Number
    damping_ratio: Number
    supports: str = eqx.field(static=True)
    modes: int = eqx.field(static=True)
    elements: int = eqx.field(static=True)
    actuator_position: Several
    disturbance_position: Number | None
    sensor_position: Several | None = None
    performance_position: Several | None = None
    tip_mass: Number | None = None
    point_mass: Several | None = None
    point_mass_position: Several | None = None
    actuator_patch_length: Several | None = None
    sensor_patch_length: Several | None = None
    patch_width: Number | None = None
    patch_thickness: Number | None = None
    patch_density: Number | None = None
    patch_youngs_modulus: Number | None = None
    patch_d31: Number | None = None
    patch_permittivity: Number | None = None
    patch_faces: int = eqx.field(static=True, default=1)

    def realise(self) -> LinearPlant:
        omega, shapes, static = self._reduce(self._judged_places())
        # The sources are the actuators and the disturbance.
        sources = static.shape[1]
        kept = slice(self.modes)
        forced, observed = jnp.split(shapes[:, kept], [sources])

        # The kept modes miss a part of the static response. As a feedthrough that part would have
        # no velocity or acceleration, so each source passes it through a stand-in mode of its own,
        # at the frequency of the first dropped one.
        missed = static[sources:] - (observed / omega[kept] ** 2) @ forced.T
        stand_in_shapes = missed * omega[-1] ** 2
        observed = jnp.hstack([observed, stand_in_shapes])
        sensed, judged = jnp.split(observed, [len(self._sensor_places())])
        omega = jnp.append(omega[kept], jnp.full(sources, omega[-1]))
        is_stand_in = np.arange(len(omega)) >= self.modes
        damping_ratio = self.damping_ratio + _RESIDUAL_DAMPING * is_stand_in
        forced = jnp.hstack([forced, jnp.eye(sources)])

        plant = modal_plant(omega, 2 * damping_ratio * omega, forced, sensed, judged)
        shaken = self.disturbance_position is None
        return dataclasses.replace(plant, modes=self.modes, shaken=shaken)

    def sketch(self) -> Sketch:
        position = self.length * np.linspace(0, 1, _SKETCH_POINTS)
        tip_mass_position = None if self.tip_mass is None else self.length
        parts = {
            "actuator": Parts(self.actuator_position, self.actuator_patch_length),
            "sensor": Parts(self._sensor_places(), self.sensor_patch_length),
            "disturbance": Parts(self.disturbance_position),
            "judged point": Parts(self._judged_places()),
            "mass": Parts(_joined(self.point_mass_position, tip_mass_position)),
        }
        # The drawn points take the place of the judged ones, whose rows come last.
        shapes = self._reduce(position).shapes[-_SKETCH_POINTS:, : self.modes]
        return Sketch(self.supports, position, shapes, parts, self.patch_faces)

    def _sensor_places(self) -> Several:
        """Give the sensors' positions. By default there is one, at the tip."""
        return _joined(self.length if self.sensor_position is None else self.sensor_position)

    def _judged_places(self) -> Several:
        """Give the positions at which attenuation is judged."""
        if self.performance_position is not None:
            return self.performance_position
        if self.sensor_patch_length is None:
            return self._sensor_places()
        # A patch reads volts and no displacement, so the free tip or the middle is judged.
        divisor = 1 if self.supports == "clamped-free" else 2
        return _joined(self.length / divisor)

    def _reduce(self, judged_places: Several) -> _Reduction:
        """Find the lowest modes and the static response."""
        patches = self._patches()
        lumps = self._lumps(patches.layers)
        point_groups = [
            lumps.places,
            self.actuator_position,
            self.disturbance_position,
            self._sensor_places(),
            judged_places,
        ]
        beam = self._sections(patches.layers)
        unit_flexibility = flexibility(beam, self.supports, _joined(*point_groups))

        # A load is a row of weights on the unit loads: the forces at each group of points, and
        # then the tensions in the layers.
        unit_loads = np.eye(len(unit_flexibility))
        group_ends = np.cumsum([len(_joined(group)) for group in point_groups])
        groups = np.split(unit_loads, group_ends)
        at_lumps, at_actuators, at_disturbance, at_sensors, at_judged, tensions = groups

        actuators = at_actuators if patches.driving is None else patches.driving @ tensions
        # Seen from supports that accelerate, each lump is pushed back by its own inertia.
        shaken = self.disturbance_position is None
        disturbance = -lumps.masses @ at_lumps if shaken else at_disturbance
        sensors = at_sensors if patches.sensing is None else patches.sensing @ tensions
        loads = jnp.vstack([actuators, disturbance, sensors, at_judged])
        deflections = loads @ unit_flexibility

        # With F the flexibility among the lumps, the eigenvalues of √M F √M are 1 / ω².
        lump_count = len(lumps.masses)
        root_mass = jnp.sqrt(lumps.masses)
        weighted = root_mass[:, None] * unit_flexibility[:lump_count, :lump_count] * root_mass
        values, vectors = largest_eigenpairs(weighted, self.modes + 1)

        # A mode is the deflection under its own inertia, which gives its shape everywhere.
        shapes = deflections[:, :lump_count] @ (root_mass[:, None] * vectors) / values
        sources = len(at_actuators) + 1
        return _Reduction(omega=values**-0.5, shapes=shapes, static=deflections @ loads[:sources].T)

    def _sections(self, layers: Layers) -> Sections:
        """Give the stiffness of each uniform piece of the beam with its patches."""
        area = self.width * self.thickness
        stretching = self.youngs_modulus * area
        bending = stretching * self.thickness**2 / 12
        return sections(self.length, stretching, bending, layers)

    def _patch_groups(self) -> list[_PatchGroup]:
        """List the roles whose parts are patches, with the actuators first."""
        groups = []
        if (lengths := self.actuator_patch_length) is not None:
            groups.append(_PatchGroup(_ACTUATOR_SIDE, self.actuator_position, lengths))
        if (lengths := self.sensor_patch_length) is not None:
            groups.append(_PatchGroup(_SENSOR_SIDE, self._sensor_places(), lengths))
        return groups

    def _patches(self) -> _Patches:
        """Model the patches. Each lies on its role's side of the beam, or on both faces."""
        groups = self._patch_groups()
        if not groups:
            no_layers = Layers(*jnp.zeros((len(Layers._fields), 0)))
            return _Patches(no_layers, driving=None, sensing=None)

        faces = self.patch_faces
        thickness = self.patch_thickness
        modulus = self.patch_youngs_modulus
        width = self._patch_width()
        # `BeamTable` refuses a patch that lacks any of these.
        assert thickness is not None and modulus is not None and self.patch_d31 is not None

        middles = _joined(*(group.middles for group in groups))
        # One length may stand for all the patches of a group.
        group_lengths = [jnp.broadcast_to(group.lengths, group.middles.shape) for group in groups]
        lengths = _joined(*group_lengths)
        patch_sides = np.concatenate([np.full(len(group.middles), group.side) for group in groups])

        # With two faces, the layers on the opposite sides follow those on the patches' own sides.
        layer_sides = patch_sides if faces == 1 else np.concatenate([patch_sides, -patch_sides])
        stretching = jnp.full(len(layer_sides), modulus * width * thickness)
        layers = Layers(
            start=jnp.tile(middles - lengths / 2, faces),
            end=jnp.tile(middles + lengths / 2, faces),
            height=layer_sides * (self.thickness + thickness) / 2,
            stretching=stretching,
            bending=stretching * thickness**2 / 12,
        )

        # The coupling is in newtons a volt, and so also in coulombs a metre. The layers are poled
        # so that a positive curvature goes with a positive voltage.
        layers_of_patch = np.tile(np.eye(len(patch_sides)), faces)
        poling = -layer_sides
        coupling = modulus * width * self.patch_d31 * layers_of_patch * poling

        driving = None
        if self.actuator_patch_length is not None:
            driving = coupling[patch_sides == _ACTUATOR_SIDE]
        sensing = None
        if self.sensor_patch_length is not None:
            permittivity = _VACUUM_PERMITTIVITY * jnp.asarray(self.patch_permittivity)
            capacitance = faces * permittivity * width * lengths / thickness
            volts_a_metre = coupling / capacitance[:, None]
            sensing = volts_a_metre[patch_sides == _SENSOR_SIDE]
        return _Patches(layers, driving, sensing)

    def _patch_width(self) -> Number:
        return self.width if self.patch_width is None else self.patch_width

    def _lumps(self, layers: Layers) -> _Lumps:
        """Gather the mass of the beam, of its patches and of its point masses into lumps."""
        beam_mass = self.density * self.width * self.thickness * self.length
        along_beam = _gauss_points(self.elements)
        places = [self.length * along_beam]
        masses = [jnp.full(len(along_beam), beam_mass / len(along_beam))]

        if self.patch_density is not None and self.patch_thickness is not None:
            along_layer = _gauss_points(self.elements // _BEAM_ELEMENTS_A_PATCH_ELEMENT)
            lengths = layers.end - layers.start
            layer_masses = self.patch_density * self._patch_width() * self.patch_thickness * lengths
            places.append(layers.start[:, None] + lengths[:, None] * along_layer)
            masses.append(jnp.repeat(layer_masses / len(along_layer), len(along_layer)))

        point_masses = [(self.length, self.tip_mass), (self.point_mass_position, self.point_mass)]
        for position, mass in point_masses:
            if mass is not None:
                place = jnp.asarray(position)
                places.append(place)
                masses.append(jnp.broadcast_to(mass, place.shape) + _LEAST_MASS * beam_mass)
        return _Lumps(_joined(*places), _joined(*masses))


def _joined(*parts: Array | None) -> Several:
    """Flatten the parts that are not None into one vector, which may be empty."""
    empty = jnp.zeros(0)
    vectors = [jnp.ravel(part) for part in parts if part is not None]
    return jnp.concatenate([empty, *vectors])


def _gauss_points(elements: int) -> np.ndarray:
    """Place two Gauss points in each of the equal elements of a unit length. They weigh alike."""
    middles = np.arange(elements)[:, None] + 0.5
    offsets = np.array([-1, 1]) / np.sqrt(12)
    return (middles + offsets).ravel() / elements
