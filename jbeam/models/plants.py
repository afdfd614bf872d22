"""Plants from matrices and from modes, and what each must satisfy."""

from typing import Any, NamedTuple

import numpy as np

from jbeam.blocks.plants.linear import DelayLines, LinearPlant, Readout
from jbeam.errors import InputError, warn
from jbeam.linear.resolvent import continuous_poles
from jbeam.models import realisation
from jbeam.models.delays import Delayed
from jbeam.models.realisation import System

_ROUNDING = 100 * np.finfo(float).eps
# A mode with a smaller damping ratio counts as undamped.
_LEAST_DAMPING = 1e-9
# Files round their numbers, so CB counts as zero if it is under this share of its terms.
_NO_JUMP = 1e-6


class Wording(NamedTuple):
    """How messages speak of a model, in the terms of the table that describes it.

    Attributes:
        subject: What they call the model.
        actuators: What places its actuators.
        disturbance: What places its disturbance.
        if_unstable: The remedy if it is unstable.
    """

    subject: str
    actuators: str
    disturbance: str
    if_unstable: str


def linear_plant(
    model: Delayed, sensors: int, sample_time: float | None, modes: int | None, wording: Wording
) -> LinearPlant:
    """Check a system, and give it the form that is fastest to simulate.

    Args:
        model: Its own inputs are (u, d). Its own outputs are the sensors, then the judged points.
        sensors: How many of the outputs are sensors.
        sample_time: In seconds, or None if the system is continuous.
        modes: How many of the lowest modes to keep, or None for all.
        wording: For the errors and warnings.

    Returns:
        The plant, in 2 × 2 blocks if those are accurate.
    """
    system, taps = model
    feeds, lines = (0, 0) if taps is None else taps.shape[:2]
    outputs = len(system.c) - feeds
    inputs = system.b.shape[1] - lines
    poles = realisation.spectrum(system.a).poles
    _check_poles(poles, sample_time, wording)
    blocks, reaches = realisation.decomposed(system, sample_time, modes)
    if blocks is None and modes and modes < len(poles):
        raise InputError(
            f"The lowest modes of {wording.subject} cannot be kept alone: it has repeated poles, "
            "or modes that cannot be told apart. Remove plant.modes."
        )
    reaches = reaches | (system.d != 0)
    if taps is not None:
        reaches = _reaches_through_lines(reaches, taps)
    _check_paths(reaches[:sensors], reaches[sensors:], wording)
    if sample_time and system.d[:sensors, : inputs - 1].any():
        warn(
            f"{wording.subject} passes its input straight to the sensor. The loop samples before "
            "it updates the input, so the sensor sees that part one sample late. A sampled rig "
            "has D = 0, or a numerator that starts with 0."
        )
    # The plant's fields are declared as JAX arrays, and take those of NumPy just as well.
    leaves: list[Any] = [*(blocks or realisation.dense_block(system)), system.d[:, :inputs], taps]
    a, b, c, d, line_taps = leaves
    fed = Readout(c[outputs:], d[outputs:])
    return LinearPlant(
        a,
        b[:inputs],
        sensed=Readout(c[:sensors], d[:sensors]),
        judged=Readout(c[sensors:outputs], d[sensors:outputs]),
        discrete=sample_time is not None,
        mechanical=sample_time is None and _is_displacement(system),
        lines=None if taps is None else DelayLines(fed, line_taps, b[inputs:]),
    )


def _reaches_through_lines(reaches: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Which of a `Delayed` system's own inputs move each of its own outputs, by any way."""
    feeds, lines, _ = taps.shape
    from_inputs, from_lines = np.split(reaches, [-lines], axis=1)
    from_feeds = from_lines @ taps.any(axis=2).T
    # A signal can pass through one line after another, but through each only once.
    for _ in range(lines):
        from_inputs = from_inputs | (from_feeds @ from_inputs[-feeds:])
    return from_inputs[:-feeds]


def check_modes(
    omega: np.ndarray, damping: np.ndarray, shapes: list[np.ndarray], wording: Wording
) -> None:
    """Check a plant that is given by its modes, as `linear_plant` checks a system.

    Args:
        omega: The natural frequencies in rad/s.
        damping: The modal damping matrix, or its diagonal if it couples no modes.
        shapes: Those at the forces (u, d), at the sensors and at the judged points.
        wording: For the errors and warnings.
    """
    if damping.ndim == 1:
        # Each mode is a 2 × 2 system of its own.
        a = np.array([[np.zeros_like(omega), omega], [-omega, -damping]]).T
        coupling = np.eye(len(omega))
    else:
        spin = np.diag(omega)
        a = np.block([[0 * spin, spin], [-spin, -damping]])
        coupling = np.ones_like(damping)
    _check_poles(np.linalg.eigvals(a).ravel(), None, wording)
    forced, sensed, judged = shapes

    def reaches(outputs: np.ndarray) -> np.ndarray:
        return (outputs != 0) @ coupling @ (forced != 0).T > 0

    _check_paths(reaches(sensed), reaches(judged), wording)


def _check_poles(poles: np.ndarray, sample_time: float | None, wording: Wording) -> None:
    """Refuse a plant that grows by itself, and warn of one that never comes to rest."""
    rates = continuous_poles(poles, sample_time)
    slack = _ROUNDING * np.abs(poles).max() / (sample_time or 1) + _LEAST_DAMPING * np.abs(rates)
    worst = np.argmax(rates.real - slack)
    if rates[worst].real > slack[worst]:
        place = "right of the imaginary axis" if sample_time is None else "outside the unit circle"
        raise InputError(
            f"{wording.subject} is unstable: its pole {poles[worst]:.6g} lies {place}, so there "
            f"is no open loop to compare with. {wording.if_unstable}"
        )
    if (lasting := rates.real >= -slack).any():
        warn(
            f"{wording.subject} has an undamped mode at "
            f"{np.abs(rates[lasting]).min() / (2 * np.pi):.4g} Hz, so its transient never decays "
            "and counts in the attenuation. Add damping."
        )


def _check_paths(sensed: np.ndarray, judged: np.ndarray, wording: Wording) -> None:
    """Refuse a disturbance that is never judged, and warn of actuators that are never sensed.

    `sensed` and `judged` say which of (u, d) reach each output.
    """
    if not judged[:, -1].any():
        raise InputError(
            f"In {wording.subject}, the disturbance never reaches the judged output, so there is "
            f"nothing to attenuate. Check {wording.disturbance} and where the output is taken."
        )
    if not sensed[:, :-1].any():
        warn(f"In {wording.subject}, no actuator reaches a sensor. Check {wording.actuators}.")


def _is_displacement(system: System) -> bool:
    """Whether a step in an input makes neither the outputs nor their rates jump."""
    _, b, c, d = system
    return not d.any() and bool((np.abs(c @ b) <= _NO_JUMP * np.abs(c) @ np.abs(b)).all())
