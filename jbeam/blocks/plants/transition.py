"""Samples a linear plant: diffrax solves one interval once, and the scan reuses its matrices.

Three states move together in an interval: the structure's x, the analogue filter's, and the
drive's v, which holds the input and generates the disturbance. An axis named `all` runs over the
three in that order, with x flattened.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jbeam.blocks.history import padded
from jbeam.blocks.plants.base import SUBSTEPS, AbstractSampledPlant, Motion
from jbeam.blocks.plants.delay_lines import Pending, SampledLines
from jbeam.blocks.plants.exponential import exponential
from jbeam.blocks.plants.linear import LinearPlant, Readout, blockwise

# With at most this many rows or columns, XLA is faster at a plain sum than at a matrix product.
_FEW = 8


class Sensing(NamedTuple):
    """What stands between the plant and the sampler.

    Attributes:
        derivative: 0 if the sensors measure displacement, 1 for velocity and 2 for acceleration.
        analogue_filter: The matrices A, B and C of the anti-alias filter, or None without one.
    """

    derivative: int
    analogue_filter: tuple[Array, Array, Array] | None


class Drive(NamedTuple):
    """The plant's inputs over an interval, as the output of a linear system with the state v.

    Attributes:
        generator: Moves the state: v' = generator · v, with time in seconds.
        mixing: Reads the inputs from it: (u, d) = mixing · v.
    """

    generator: Float[Array, "v v"]
    mixing: Float[Array, "inputs+1 v"]


def held_drive(inputs: int, generator: Array, read: Array) -> Drive:
    """Join the actuators' held inputs and a disturbance into one drive.

    Args:
        inputs: The number of actuators.
        generator: The matrix S that moves the disturbance's state: w' = S w.
        read: The row h that reads the disturbance from it: d = h·w.

    Returns:
        The drive whose state is v = (u, w), and in which u stays constant.
    """
    return Drive(
        generator=block_diag(jnp.zeros((inputs, inputs)), generator),
        mixing=block_diag(jnp.eye(inputs), read[None]),
    )


class PlantState(NamedTuple):
    """The state of everything that lies before the sampler.

    Attributes:
        structure: The plant's own state x.
        analogue: The state of the analogue filter, which is empty without one.
        pending: The state of a discrete plant's delay lines, if it has any. No signal reads it.
    """

    structure: Float[Array, "..."]
    analogue: Float[Array, " filter"]
    pending: Pending | None = None

    def joined(self, *drive: Array) -> Float[Array, " all"]:
        """Flatten the state into one vector.

        Args:
            *drive: The drive's state v, whole or in parts.

        Returns:
            x, the filter's state and v, one after the other.
        """
        return jnp.concatenate([self.structure.ravel(), self.analogue, *drive])


class DrivenState(NamedTuple):
    """A plant's state together with its drive's, which fixes the motion to the interval's end.

    A solver steps both, so that none of its stages can see the next interval's input.

    Attributes:
        plant: The state of the structure and of the analogue filter.
        v: The state of the drive.
    """

    plant: PlantState
    v: Float[Array, " v"]


def _weighted_sum(weights: Float[Array, " rows"], rows: Float[Array, "rows columns"]) -> Array:
    """Compute `weights @ rows` in the way that XLA runs fastest for this shape."""
    if min(rows.shape) <= _FEW:
        return (weights[:, None] * rows).sum(axis=0)
    return weights @ rows


class Transition(eqx.Module):
    """The exact map from the start of an interval to its end.

    Attributes:
        free: Takes each block of x to the same block of the next x.
        forced: What each entry of v adds to the next x, flattened.
        analogue: What each entry of all three states adds to the filter's next state.
        drive: Takes v to the next v.
    """

    free: Float[Array, "size size blocks"]
    forced: Float[Array, "v size*blocks"]
    analogue: Float[Array, "all filter"]
    drive: Float[Array, "v v"]

    def __call__(self, state: PlantState, v: Array) -> PlantState:
        """Advance a state over the interval.

        Args:
            state: The plant's state at the start of the interval.
            v: The drive's state at that time.

        Returns:
            The plant's state at the end of the interval.
        """
        x = state.structure
        is_one_block = x.shape[1] == 1
        free = blockwise(self.free, x) if is_one_block else (self.free * x).sum(axis=1)
        forced = _weighted_sum(v, self.forced).reshape(x.shape)
        analogue = state.analogue
        if analogue.size:
            analogue = Reader.of(self.analogue, x.size)(state, v)[: analogue.size]
        return PlantState(free + forced, analogue)

    def pull_back(self, rows: Float[Array, "rows all"]) -> Float[Array, "rows all"]:
        """Express a readout at the end of the interval in the state at its start.

        Args:
            rows: Weights that read some signals from the state at the end.

        Returns:
            Weights that read those same values from the state at the start.
        """
        size, _, blocks = self.free.shape
        filter_start = size * blocks
        drive_start = rows.shape[1] - len(self.drive)
        on_x, on_filter, on_v = jnp.split(rows, [filter_start, drive_start], axis=1)

        on_first_x = jnp.einsum("rib,ijb->rjb", on_x.reshape(-1, size, blocks), self.free)
        on_first_v = on_x @ self.forced.T + on_v @ self.drive
        without_filter = jnp.hstack(
            [on_first_x.reshape(on_x.shape), jnp.zeros_like(on_filter), on_first_v]
        )
        return without_filter + on_filter @ self.analogue.T


class Transitions(NamedTuple):
    """A plant's transitions over the two lengths of time that a run needs.

    Attributes:
        substep: From one judged point to the next.
        sample: From one sample to the next.
    """

    substep: Transition
    sample: Transition


class _AugmentedBlock(NamedTuple):
    """One block of a plant, joined to the filter and the drive as a system with no input.

    Attributes:
        generator: Gives the rate of change of (the block's state, the filter's state, v).
        fastest_rate: A bound on the size of its eigenvalues, in 1/s.
    """

    generator: Float[Array, "n n"]
    fastest_rate: Float[Array, ""]


def solve_transitions(
    plant: LinearPlant, sensing: Sensing, drive: Drive, sample_time: float
) -> Transitions:
    """Solve a continuous linear plant over one interval, for every state and input at once.

    Each block is solved with a copy of the analogue filter and the drive. By superposition the
    filter's state is the sum of the copies, so the work stays linear in the blocks.

    Args:
        plant: The plant, which must not be discrete.
        sensing: What stands between the plant and the sampler.
        drive: The actuators' inputs and the disturbance over an interval.
        sample_time: The length of the interval in seconds.

    Returns:
        The transitions over one substep and over the whole interval.
    """
    size, _, blocks = plant.a.shape
    sensed = plant.derivative(plant.sensed, sensing.derivative)
    if sensing.analogue_filter is None:
        filter_a = jnp.zeros((0, 0))
        filter_b = jnp.zeros((0, len(sensed.c)))
    else:
        filter_a, filter_b, _ = sensing.analogue_filter
    filter_size = len(filter_a)

    # These slices pick the three parts from the state of an augmented block.
    x_part = slice(size)
    filter_part = slice(size, size + filter_size)
    v_part = slice(size + filter_size, None)

    def augment(a: Array, b: Array, c: Array) -> _AugmentedBlock:
        uncoupled = block_diag(a, filter_a, drive.generator)
        generator = uncoupled.at[x_part, v_part].set(b.T @ drive.mixing)
        generator = generator.at[filter_part, x_part].set(filter_b @ c)
        # The copies of the filter are added up later, so each takes a share of the feedthrough.
        feedthrough = filter_b @ sensed.d @ drive.mixing / blocks
        generator = generator.at[filter_part, v_part].set(feedthrough)
        # The coupling runs one way only, so it moves no eigenvalue.
        fastest_rate = jnp.abs(uncoupled).sum(axis=1).max()
        return _AugmentedBlock(generator, fastest_rate)

    def as_transition(flow: Float[Array, "blocks n n"]) -> Transition:
        # The filter and the drive move alike in every copy, so block 0 speaks for them all.
        filter_from_x = flow[:, filter_part, x_part].transpose(2, 0, 1)
        filter_from_x = filter_from_x.reshape(size * blocks, filter_size)
        x_from_x = flow[:, x_part, x_part].transpose(1, 2, 0)
        x_from_v = flow[:, x_part, v_part].transpose(2, 1, 0).reshape(-1, size * blocks)
        filter_from_filter = flow[0, filter_part, filter_part].T
        filter_from_v = flow[:, filter_part, v_part].sum(axis=0).T
        return Transition(
            free=x_from_x,
            forced=x_from_v,
            analogue=jnp.vstack([filter_from_x, filter_from_filter, filter_from_v]),
            drive=flow[0, v_part, v_part],
        )

    augmented = jax.vmap(augment, in_axes=2)(plant.a, plant.b, sensed.c)
    substep_flow = exponential(
        generators=augmented.generator * sample_time / SUBSTEPS,
        rates=augmented.fastest_rate * sample_time / SUBSTEPS,
    )
    return Transitions(
        substep=as_transition(substep_flow),
        sample=as_transition(jnp.linalg.matrix_power(substep_flow, SUBSTEPS)),
    )


def _discrete_transitions(plant: LinearPlant, drive: Drive) -> Transitions:
    """Read the transitions off a discrete plant. It has no filter, and no time between samples."""
    forced = drive.mixing.T @ plant.b.reshape(len(plant.b), -1)
    drive_size, x_size = forced.shape
    no_filter = jnp.zeros((x_size + drive_size, 0))
    transition = Transition(plant.a, forced, no_filter, drive=jnp.eye(drive_size))
    return Transitions(substep=transition, sample=transition)


class Reader(NamedTuple):
    """Reads signals from the state in two parts, because joining it at each sample is slow.

    Attributes:
        on_x: The weights on the structure's state, with a column for each signal.
        on_rest: The weights on the filter's state and on v.
    """

    on_x: Float[Array, "size*blocks columns"]
    on_rest: Float[Array, "filter+v columns"]

    @classmethod
    def of(cls, rows: Float[Array, "all ..."], states: int) -> "Reader":
        """Split weights on the joined state.

        Args:
            rows: A row for each entry of the joined state. The other axes run over the signals.
            states: The number of entries in the structure's state.

        Returns:
            A reader of the flattened signals.
        """
        weights = rows.reshape(len(rows), -1)
        if weights.shape[1] > _FEW:
            weights = padded(weights)
        on_x, on_rest = jnp.split(weights, [states])
        return cls(on_x, on_rest)

    def __call__(self, state: PlantState, v: Array) -> Float[Array, " columns"]:
        """Read the signals.

        Args:
            state: The plant's state at the start of an interval.
            v: The drive's state at that time.

        Returns:
            The signals, flattened. Zeros may follow them as padding, which the caller cuts off.
        """
        from_rest = _weighted_sum(jnp.concatenate([state.analogue, v]), self.on_rest)
        x = state.structure
        if self.on_x.shape[1] > _FEW:
            return _weighted_sum(x.ravel(), self.on_x) + from_rest
        # In a plain sum over a flattened x, XLA would find each entry by a division.
        weights = self.on_x.T.reshape(-1, *x.shape)
        return (weights * x).sum(axis=(1, 2)) + from_rest


class SampledLinearPlant(AbstractSampledPlant[PlantState, DrivenState]):
    """A linear plant as matrices, all of which act on the state at the start of an interval.

    That state is therefore the whole record of the interval.

    Attributes:
        transition: The map over one sample.
        measured: Gives what reaches the sampler.
        displacement: Gives the displacement of each judged point at each substep.
        acceleration: Gives their acceleration, or is None if the plant is not mechanical.
        read_measured: `measured`, laid out for the scan.
        read_displacement: `displacement`, laid out for the scan.
        inputs: The number of actuators.
        outputs: The number of sensors.
        lines: A discrete plant's delay lines, which add to what `transition` gives.
        later: The plant that an event turns this one into, with the same states.
    """

    transition: Transition
    measured: Float[Array, "outputs all"]
    displacement: Float[Array, "all substeps points"]
    acceleration: Float[Array, "all substeps points"] | None
    read_measured: Reader
    read_displacement: Reader
    inputs: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)
    lines: SampledLines | None = None
    later: "SampledLinearPlant | None" = None

    def init(self) -> PlantState:
        return PlantState(
            structure=jnp.zeros_like(self.transition.free[0]),
            analogue=jnp.zeros_like(self.transition.analogue[0]),
            pending=None if self.lines is None else self.lines.init(),
        )

    def either(self, is_later: Array) -> "SampledLinearPlant":
        """This plant or the `later` one, by a condition that may be traced."""
        first = dataclasses.replace(self, later=None)
        return jax.tree.map(functools.partial(jnp.where, is_later), self.later, first)

    def measure(self, state: PlantState, u: Array, w: Array) -> Array:
        v = jnp.concatenate([u, w])
        return self.read_measured(state, v)[: self.outputs]

    def step(self, state: PlantState, u: Array, w: Array) -> tuple[PlantState, DrivenState]:
        v = jnp.concatenate([u, w])
        following = self.transition(state, v)
        if self.lines is not None and state.pending is not None:
            pending, added = self.lines.step(state.pending, state.structure, v)
            following = PlantState(following.structure + added, following.analogue, pending)
        return following, DrivenState(state._replace(pending=None), v)

    def motion(self, interval: DrivenState, between: bool = True) -> Motion:
        state, v = interval
        _, substeps, points = self.displacement.shape
        with_padding = self.read_displacement(state, v)
        displacement = with_padding[: substeps * points].reshape(substeps, points)
        if not between:
            return Motion(displacement[:1], None)
        if self.acceleration is None:
            return Motion(displacement, None)
        return Motion(displacement, jnp.tensordot(state.joined(v), self.acceleration, 1))


def sample_linear(
    plant: LinearPlant, sensing: Sensing, drive: Drive, sample_time: float
) -> SampledLinearPlant:
    """Sample a linear plant exactly.

    Args:
        plant: A continuous plant, or a discrete one at this sample time.
        sensing: What stands between the plant and the sampler.
        drive: The actuators' inputs and the disturbance over an interval.
        sample_time: In seconds.

    Returns:
        The matrices that advance the plant, measure it and give its motion between samples.
    """
    if plant.discrete:
        transitions = _discrete_transitions(plant, drive)
        substeps = 1
    else:
        transitions = solve_transitions(plant, sensing, drive, sample_time)
        substeps = SUBSTEPS
    x_size = transitions.sample.forced.shape[1]
    filter_size = transitions.sample.analogue.shape[1]

    def as_rows(readout: Readout, on_filter: Array | None = None) -> Float[Array, "rows all"]:
        """Express a readout as weights on the joined state."""
        signals = len(readout.c)
        if on_filter is None:
            on_filter = jnp.zeros((signals, filter_size))
        on_x = readout.c.reshape(signals, -1)
        on_v = readout.d @ drive.mixing
        return jnp.hstack([on_x, on_filter, on_v])

    def at_every_substep(readout: Readout) -> Float[Array, "all substeps points"]:
        """Express a readout at each substep as weights on the state at the interval's start."""

        def look_one_further(rows: Array, _: None) -> tuple[Array, Array]:
            return transitions.substep.pull_back(rows), rows

        _, stacked = lax.scan(look_one_further, as_rows(readout), length=substeps)
        return stacked.transpose(2, 0, 1)

    sensed = plant.derivative(plant.sensed, sensing.derivative)
    if sensing.analogue_filter is None:
        measured = as_rows(sensed)
    else:
        # The sampler sees only the filter's output, and nothing of the structure directly.
        _, _, filter_c = sensing.analogue_filter
        nothing_direct = jax.tree.map(jnp.zeros_like, sensed)
        measured = as_rows(nothing_direct, on_filter=filter_c)

    acceleration = None
    if plant.mechanical:
        acceleration = at_every_substep(plant.derivative(plant.judged, 2))
    displacement = at_every_substep(plant.judged)
    return SampledLinearPlant(
        transition=transitions.sample,
        measured=measured,
        displacement=displacement,
        acceleration=acceleration,
        read_measured=Reader.of(measured.T, x_size),
        read_displacement=Reader.of(displacement, x_size),
        inputs=plant.inputs,
        outputs=len(measured),
        lines=None if plant.lines is None else SampledLines.of(plant.lines, drive.mixing),
    )
