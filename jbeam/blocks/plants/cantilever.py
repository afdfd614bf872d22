"""The lumped cantilever of the paper: rigid elements joined by torsion springs."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jbeam.blocks.plants.base import AbstractPlant, AbstractStructure, Parts, Sketch
from jbeam.blocks.plants.linear import modal_plant
from jbeam.blocks.plants.spring import SpringPlant


class ModeShapes(NamedTuple):
    """The modes of a cantilever, lowest first.

    Attributes:
        omega: The natural frequencies in rad/s.
        shapes: The mass-normalised displacement of each node in each mode.
    """

    omega: Float[Array, " modes"]
    shapes: Float[Array, "nodes modes"]


class Cantilever(AbstractStructure):
    """A clamped chain of equal rigid elements. Nodes count from 1 at the clamp.

    Attributes:
        length: In metres.
        width: In metres.
        thickness: In metres, in the direction of the motion.
        mass: Of the whole beam, in kilograms.
        youngs_modulus: In pascals.
        stiffness_scale: Multiplies the Euler–Bernoulli stiffness of the joints.
        elements: The number of elements, and so of nodes.
        mass_damping: α in the damping matrix C = α M + β K, in 1/s.
        stiffness_damping: β in that matrix, in seconds.
        actuator_node: Where each actuator pushes.
        disturbance_node: Where the disturbance pushes.
        sensor_node: Where each sensor is.
        performance_node: Where attenuation is judged. None means at the sensors.
        modes: How many of the lowest modes to keep. None keeps them all.
        cubic_stiffness: Of a cubic spring to the ground, in N/m³. None keeps the beam linear.
        cubic_node: Where that spring is attached.
    """

    length: Float[Array, ""]
    width: Float[Array, ""]
    thickness: Float[Array, ""]
    mass: Float[Array, ""]
    youngs_modulus: Float[Array, ""]
    stiffness_scale: Float[Array, ""]
    elements: int = eqx.field(static=True)
    mass_damping: Float[Array, ""]
    stiffness_damping: Float[Array, ""]
    actuator_node: Int[Array, " inputs"]
    disturbance_node: Int[Array, ""]
    sensor_node: Int[Array, " outputs"]
    performance_node: Int[Array, " points"] | None = None
    modes: int | None = eqx.field(static=True, default=None)
    cubic_stiffness: Float[Array, ""] | None = None
    cubic_node: Int[Array, ""] | None = None

    def mode_shapes(self) -> ModeShapes:
        """Solve for the undamped modes.

        The coordinates are the joint angles. K is then a multiple of the identity, and the
        lowest modes are the largest eigenvalues of M, which `eigh` finds most accurately.

        Returns:
            The natural frequencies and the shapes of the modes that are kept.
        """
        span = self.length / self.elements
        # These matrices map the joint angles to each element's slope, far end and centre.
        slopes = jnp.tri(self.elements)
        nodes = span * jnp.cumsum(slopes, axis=0)
        centres = nodes - span / 2 * slopes

        gyration_squared = (span**2 + self.thickness**2) / 12
        element_mass = self.mass / self.elements
        translation = centres.T @ centres
        rotation = gyration_squared * slopes.T @ slopes
        mass_matrix = element_mass * (translation + rotation)
        rigidity = self.stiffness_scale * self.youngs_modulus * self.width * self.thickness**3 / 12

        # `eigh` gives the smallest eigenvalue first, and that is the highest mode.
        values, vectors = jnp.linalg.eigh(mass_matrix)
        modal_masses = values[::-1][: self.modes]
        angles = vectors[:, ::-1][:, : self.modes]
        joint_stiffness = rigidity / span
        return ModeShapes(
            omega=jnp.sqrt(joint_stiffness / modal_masses),
            shapes=nodes @ angles / jnp.sqrt(modal_masses),
        )

    def realise(self) -> AbstractPlant:
        omega, shapes = self.mode_shapes()

        def shapes_at(*nodes: Array) -> Float[Array, "nodes modes"]:
            # A node off the beam gives NaN, so that the run fails visibly.
            rows = jnp.hstack(nodes) - 1
            return shapes.at[rows].get(mode="fill", wrap_negative_indices=False)

        # The linear part takes the spring's force as one more input, after the actuators.
        spring_nodes = [] if self.cubic_node is None else [self.cubic_node]
        linear = modal_plant(
            omega,
            damping=self.mass_damping + self.stiffness_damping * omega**2,
            forced=shapes_at(self.actuator_node, *spring_nodes, self.disturbance_node),
            sensed=shapes_at(self.sensor_node),
            judged=shapes_at(self._judged_node()),
        )
        if self.cubic_stiffness is None:
            return linear
        # The state is (ω η, η'), and the spring's stretch depends on η alone.
        shape_at_spring = shapes_at(*spring_nodes)[0]
        stretch = jnp.stack([shape_at_spring / omega, jnp.zeros_like(omega)])
        return SpringPlant(linear, stretch, self.cubic_stiffness)

    def sketch(self) -> Sketch:
        span = self.length / self.elements
        nodes = {
            "actuator": self.actuator_node,
            "sensor": self.sensor_node,
            "disturbance": self.disturbance_node,
            "judged point": self._judged_node(),
            "spring": self.cubic_node,
        }
        parts = {role: Parts(span * node) for role, node in nodes.items() if node is not None}
        # The clamp is no node, so it gets a row of zeros of its own.
        shapes = jnp.pad(self.mode_shapes().shapes, ((1, 0), (0, 0)))
        position = span * jnp.arange(self.elements + 1)
        return Sketch("clamped-free", position, shapes, parts)

    def _judged_node(self) -> Int[Array, " points"]:
        return self.sensor_node if self.performance_node is None else self.performance_node
