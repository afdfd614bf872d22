"""The exact static flexibility of an Euler–Bernoulli beam whose section changes in steps.

By virtual work, load i moves the point of load j by ∫ M_i M_j / EI dx, where M is a load's bending
moment. The integral has a closed form, so a load or a step may lie anywhere, with no mesh to fit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# A pin at the far end reacts with a force, and a clamp with a force and a couple.
_REACTIONS_AT_FAR_END = {"free": 0, "pinned": 1, "clamped": 2}


class Layers(NamedTuple):
    """Strips that are bonded to the beam, each over a part of its length.

    Attributes:
        start: Where each one starts, in metres from the root.
        end: Where each one ends, in metres from the root.
        height: Of each one's middle above the middle of the beam, in metres.
        stretching: Each one's axial stiffness EA, in newtons.
        bending: Each one's bending stiffness EI about its own middle, in N·m².
    """

    start: Float[Array, " layers"]
    end: Float[Array, " layers"]
    height: Float[Array, " layers"]
    stretching: Float[Array, " layers"]
    bending: Float[Array, " layers"]


class Sections(NamedTuple):
    """The uniform pieces of the beam with its layers. A piece may have no length.

    Attributes:
        edges: The boundaries of the pieces in metres, from the root to the far end.
        stretching: Each piece's axial stiffness EA, in newtons.
        bending: Each piece's bending stiffness EI about its neutral axis, in N·m².
        covers: One where a layer lies on a piece, and otherwise zero.
        arms: The metres from the neutral axis to each layer's middle, and zero where the layer
            is not.
    """

    edges: Float[Array, " pieces+1"]
    stretching: Float[Array, " pieces"]
    bending: Float[Array, " pieces"]
    covers: Float[Array, "layers pieces"]
    arms: Float[Array, "layers pieces"]


def sections(length: Array, stretching: Array, bending: Array, layers: Layers) -> Sections:
    """Cut a beam at the ends of its layers.

    Args:
        length: Of the beam, in metres.
        stretching: The bare beam's axial stiffness EA, in newtons.
        bending: The bare beam's bending stiffness EI, in N·m².
        layers: The strips that are bonded to it.

    Returns:
        The pieces between the cuts, each with the stiffness of the beam and its layers together.
    """
    cuts = jnp.concatenate([layers.start, layers.end])
    order = jnp.argsort(cuts)
    # A layer finds its pieces by the rank of its ends and not by their position, so that ends
    # which coincide still have a derivative.
    ranks = jnp.argsort(order)
    start_rank, end_rank = ranks.reshape(2, len(layers.start), 1)
    pieces = np.arange(len(cuts) + 1)
    covers = ((start_rank < pieces) & (pieces <= end_rank)).astype(float)

    total_stretching = stretching + layers.stretching @ covers
    neutral_height = (layers.stretching * layers.height) @ covers / total_stretching
    arms = covers * (layers.height[:, None] - neutral_height)
    # By the parallel-axis theorem, each part adds its EA times the square of its arm.
    added_bending = (
        stretching * neutral_height**2 + layers.bending @ covers + layers.stretching @ arms**2
    )
    total_bending = bending + added_bending
    edges = jnp.hstack([0.0, cuts[order], length])
    return Sections(edges, total_stretching, total_bending, covers, arms)


def flexibility(
    beam: Sections, supports: str, points: Float[Array, " points"]
) -> Float[Array, "points+layers points+layers"]:
    """Work out how far each load moves under each other one.

    The loads are a unit force across the beam at each point, then a unit tension in each layer,
    whose motion is that layer's extension. The beam is free to stretch.

    Every kind of support is treated as a cantilever whose far end also bears reactions.

    Args:
        beam: The beam's uniform pieces.
        supports: How the root and the far end are held, such as "clamped-pinned".
        points: Where the forces act, in metres from the root.

    Returns:
        A symmetric matrix in m/N, with a row and a column for each load.
    """
    length = beam.edges[-1]
    forces = len(points)
    layers = len(beam.arms)
    loads = forces + layers
    cantilever = _clamped_free(beam, jnp.append(points, length))

    # The force and the couple at the far end go last, after the caller's loads.
    end_force = forces
    tensions = range(forces + 1, loads + 1)
    end_couple = loads + 1
    order = np.array([*range(forces), *tensions, end_force, end_couple])
    cantilever = cantilever[np.ix_(order, order)]

    if supports == "pinned-pinned":
        # The reaction at the far end balances the moment at the root. A tension needs none.
        at_end = slice(loads, loads + 1)
        reactions = jnp.pad(points / length, (0, layers))[:, None]
    else:
        # The reactions hold the far end still.
        _, far_end = supports.split("-")
        at_end = slice(loads, loads + _REACTIONS_AT_FAR_END[far_end])
        reactions = jnp.linalg.solve(cantilever[at_end, at_end], cantilever[at_end, :loads]).T

    # Each load acts together with its reactions, first in the rows and then in the columns.
    rows = cantilever[:loads] - reactions @ cantilever[at_end]
    return rows[:, :loads] - rows[:, at_end] @ reactions.T


def _clamped_free(beam: Sections, points: Array) -> Array:
    """Give the flexibility under forces at the points, tensions in the layers and a tip couple."""
    force_at = points[:, None]
    moment_at_edges = jnp.maximum(force_at - beam.edges, 0)
    # These are the integrals of M / EI and of M² / EI, for each force over each piece.
    turns = -jnp.diff(moment_at_edges**2) / 2 / beam.bending
    energies = -jnp.diff(moment_at_edges**3) / 3 / beam.bending

    # Past a force the beam is straight, which gives the half of the matrix that is farther out.
    # Symmetry gives the other half.
    deflection = energies.sum(axis=1)[:, None]
    slope = turns.sum(axis=1)[:, None]
    farther_out = deflection + slope * (points - force_at)
    among_forces = jnp.where(force_at <= points, farther_out, farther_out.T)

    # A layer's tension and the tip couple each give a moment that is constant over a piece.
    # A tension stretches the piece too.
    spans = jnp.diff(beam.edges)
    moments = jnp.vstack([-beam.arms, jnp.ones_like(spans)])
    tensions = jnp.vstack([beam.covers, jnp.zeros_like(spans)])
    by_bending = (moments * spans / beam.bending) @ moments.T
    by_stretching = (tensions * spans / beam.stretching) @ tensions.T
    among_couples = by_bending + by_stretching

    mixed = turns @ moments.T
    return jnp.block([[among_forces, mixed], [mixed.T, among_couples]])
