"""The cantilever in NumPy alone, for the peers. Tests use it as an independent model too."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

POINTS_A_SAMPLE = 25


class StateSpace(NamedTuple):
    """x' = a x + b u + e d and y = c x, where x holds the nodes' displacements and velocities."""

    a: np.ndarray
    b: np.ndarray
    e: np.ndarray
    c: np.ndarray


def beam_model(plant: dict[str, Any]) -> StateSpace:
    """Assembled element by element from a scenario's `[plant]` table."""
    n, thickness = plant["elements"], plant["thickness"]
    span, element_mass = plant["length"] / n, plant["mass"] / n
    rigidity = plant["stiffness_scale"] * plant["youngs_modulus"] * plant["width"] * thickness**3
    # Two fixed nodes stand for the clamp.
    mass, stiffness = np.zeros((2, n + 2, n + 2))
    for i in range(n):
        ends, joint = slice(i + 1, i + 3), slice(i, i + 3)
        turning = (1 + (thickness / span) ** 2) / 12 * np.outer([-1, 1], [-1, 1])
        mass[ends, ends] += element_mass * (1 / 4 + turning)
        stiffness[joint, joint] += rigidity / (12 * span**3) * np.outer([1, -2, 1], [1, -2, 1])
    mass, stiffness = mass[2:, 2:], stiffness[2:, 2:]
    damping = plant["mass_damping"] * mass + plant["stiffness_damping"] * stiffness
    a = np.vstack([np.eye(n, 2 * n, n), -linalg.solve(mass, np.hstack([stiffness, damping]))])
    forces = np.vstack([np.zeros((n, n)), linalg.inv(mass)])
    actuator, disturbance, sensor = (
        np.subtract(plant[f"{name}_node"], 1) for name in ("actuator", "disturbance", "sensor")
    )
    return StateSpace(a, forces[:, actuator], forces[:, disturbance], np.eye(2 * n)[sensor])


class Sampled(NamedTuple):
    """Matrices on (x, the tone's sine and cosine, the held input), which starts at `initial`."""

    transition: np.ndarray
    between: np.ndarray
    """The displacement at each judged point of an interval. Row 0 is the sample."""
    initial: np.ndarray


def sample(scenario: dict[str, Any]) -> Sampled:
    """The exact sampled model for one tone, one actuator and one sensor."""
    a, b, e, c = beam_model(scenario["plant"])
    tone, dt = scenario["disturbance"], scenario["sample_time"]
    turn = 2 * np.pi * tone["frequency"] * np.array([[0, 1], [-1, 0]])
    joint = linalg.block_diag(a, turn, 0)
    joint[: len(a), -3], joint[: len(a), -1] = e, b
    times = dt * np.arange(POINTS_A_SAMPLE) / POINTS_A_SAMPLE
    between = np.array([c @ linalg.expm(joint * time)[: len(a)] for time in times])
    return Sampled(linalg.expm(joint * dt), between, tone["amplitude"] * np.eye(len(joint))[-2])
