"""Structures that are given by their modes, and not by their geometry."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jbeam.blocks.plants.base import AbstractStructure
from jbeam.blocks.plants.linear import LinearPlant, modal_plant


class ModalStructure(AbstractStructure):
    """Modes from a finite-element model or a modal test.

    Attributes:
        omega: The natural frequencies in rad/s.
        modal_damping: 2 ζ ω for each mode in 1/s, or a matrix if damping couples the modes.
        forced: The mass-normalised shapes at each actuator, and last at the disturbance.
        sensed: The shapes at each sensor.
        judged: The shapes at each judged point.
        mass_scale: Multiplies the mass matrix M.
        damping_scale: Multiplies the damping matrix C.
        stiffness_scale: Multiplies the stiffness matrix K.
    """

    omega: Float[Array, " modes"]
    modal_damping: Float[Array, " modes"] | Float[Array, "modes modes"]
    forced: Float[Array, "inputs+1 modes"]
    sensed: Float[Array, "outputs modes"]
    judged: Float[Array, "points modes"]
    mass_scale: Float[Array, ""]
    damping_scale: Float[Array, ""]
    stiffness_scale: Float[Array, ""]

    def realise(self) -> LinearPlant:
        return modal_plant(
            omega=self.omega * jnp.sqrt(self.stiffness_scale / self.mass_scale),
            damping=self.modal_damping * self.damping_scale / self.mass_scale,
            forced=self.forced / self.mass_scale,
            sensed=self.sensed,
            judged=self.judged,
        )
