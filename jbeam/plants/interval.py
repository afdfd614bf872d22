"""Any plant: a diffrax solver steps through every sample interval, with the input held."""

from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jbeam.plants.base import (
    SUBSTEPS,
    AbstractPlant,
    AbstractSampledPlant,
    Motion,
    time_derivative,
)
from jbeam.plants.spring import SpringPlant
from jbeam.plants.transition import Chain, Drive, PlantState, Transition, solve_transitions

# The solver's state. The drive is part of it, so no stage can see the next interval's input.
Joint = tuple[PlantState, Array]


class SolvedPlant(AbstractSampledPlant):
    """Takes `steps` fixed solver steps from one judged point to the next.

    Fixed steps keep the run differentiable in both modes and free of host callbacks.
    """

    plant: AbstractPlant
    solver: diffrax.AbstractSolver
    drive: Drive
    analogue_filter: tuple[Array, Array, Array] | None
    derivative: int = eqx.field(static=True)
    sample_time: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    inputs: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)

    def init(self) -> PlantState:
        size = 0 if self.analogue_filter is None else len(self.analogue_filter[0])
        dtype = self.drive.mixing.dtype
        return PlantState(jnp.asarray(self.plant.init(), dtype), jnp.zeros(size, dtype))

    def measure(self, state: PlantState, u: Array, w: Array) -> Array:
        if self.analogue_filter is not None:
            return self.analogue_filter[2] @ state.analogue
        return self._sensed((state, jnp.concatenate([u, w])))

    def step(self, state: PlantState, u: Array, w: Array) -> tuple[PlantState, Joint]:
        term = diffrax.ODETerm(self._vector_field)
        dt = jnp.asarray(self.sample_time / SUBSTEPS / self.steps, u.dtype)
        zero = jnp.zeros_like(dt)
        joint = (state, jnp.concatenate([u, w]))

        def solver_step(carry: tuple[Joint, Any], _: Any) -> tuple[tuple[Joint, Any], None]:
            joint, _, _, memory, _ = self.solver.step(
                term, zero, dt, carry[0], None, carry[1], False
            )
            return (joint, memory), None

        def substep(carry: tuple[Joint, Any], _: None) -> tuple[tuple[Joint, Any], Joint]:
            return lax.scan(solver_step, carry, length=self.steps)[0], carry[0]

        memory = self.solver.init(term, zero, dt, joint, None)
        ((state, _), _), between = lax.scan(substep, (joint, memory), length=SUBSTEPS)
        return state, between

    def motion(self, interval: Joint, between: bool = True) -> Motion:
        return jax.vmap(self._motion)(
            interval if between else jax.tree.map(lambda x: x[:1], interval)
        )

    def _arguments(self, joint: Joint) -> tuple[Array, Array, Array]:
        inputs = self.drive.mixing @ joint[1]
        return joint[0].structure, inputs[:-1], inputs[-1]

    def _sensed(self, joint: Joint) -> Array:
        sensed = time_derivative(self.plant, self.plant.output, self.derivative)
        return jnp.atleast_1d(sensed(*self._arguments(joint)))

    def _motion(self, joint: Joint) -> Motion:
        outputs = (time_derivative(self.plant, self.plant.performance, order) for order in (0, 2))
        return Motion(*(jnp.atleast_1d(output(*self._arguments(joint))) for output in outputs))

    def _vector_field(self, t: Any, joint: Joint, args: None) -> Joint:
        analogue = joint[0].analogue
        if self.analogue_filter is not None:
            a, b, _ = self.analogue_filter
            analogue = a @ analogue + b @ self._sensed(joint)
        structure = self.plant.vector_field(*self._arguments(joint))
        return PlantState(structure, analogue), self.drive.generator @ joint[1]


class ExponentialHeun(diffrax.AbstractSolver):
    """A second-order exponential Runge–Kutta method for a `SpringPlant`, one substep long.

    The linear part is exact, so the beam's stiff modes do not limit the step. The spring's
    force is a straight line from its value now to a predicted one.
    """

    plant: SpringPlant
    transition: Transition
    """Driven by (v, the force, its rise over the substep)."""
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 2

    def init(self, terms: Any, t0: Any, t1: Any, y0: Joint, args: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Joint, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        state, v = y0
        force = self.plant.force(state.structure)
        predicted = self.transition(state, jnp.hstack([v, force, jnp.zeros_like(force)]))
        rise = self.plant.force(predicted.structure) - force
        y1 = (
            PlantState(
                predicted.structure
                + rise * self.transition.forced[-1].reshape(state.structure.shape),
                predicted.analogue + rise * self.transition.analogue[-1],
            ),
            self.transition.drive[:-2, :-2] @ v,
        )
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Joint, args: Any) -> Any:
        return terms.vf(t0, y0, args)


def _spring_solver(
    plant: SpringPlant, chain: Chain, drive: Drive, sample_time: float
) -> ExponentialHeun:
    generator = jnp.pad(drive.generator, (0, 2)).at[-2, -1].set(SUBSTEPS / sample_time)
    mixing = jnp.pad(drive.mixing, ((0, 0), (0, 2)))
    mixing = jnp.insert(mixing, plant.inputs, jnp.eye(len(generator))[-2], axis=0)
    substep, _ = solve_transitions(plant.linear, chain, Drive(generator, mixing), sample_time)
    return ExponentialHeun(plant, substep)


def sample_by_solver(
    plant: AbstractPlant, chain: Chain, drive: Drive, sample_time: float, steps: int
) -> SolvedPlant:
    """`steps` is the least number of solver steps a sample."""
    steps = -(-steps // SUBSTEPS)
    solver: diffrax.AbstractSolver = diffrax.Tsit5(scan_kind="bounded")
    if isinstance(plant, SpringPlant):
        solver = _spring_solver(plant, chain, drive, sample_time / steps)
    return SolvedPlant(
        plant=plant,
        solver=solver,
        drive=drive,
        analogue_filter=chain.analogue_filter,
        derivative=chain.derivative,
        sample_time=sample_time,
        steps=steps,
        inputs=plant.inputs,
        outputs=count_outputs(plant),
    )


def count_outputs(plant: AbstractPlant) -> int:
    return jax.eval_shape(
        lambda: plant.output(plant.init(), jnp.zeros(plant.inputs), jnp.zeros(()))
    ).size
