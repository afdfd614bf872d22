"""What a model's user should know, although it is no reason to distrust the model."""

from collections.abc import Iterator, Mapping

import numpy as np

from jbeam.models.fitting.choice import Outcome
from jbeam.models.fitting.modal import Modal, count_states
from jbeam.studies.identification.accuracy import WEAK_MODE
from jbeam.studies.identification.doubts import POOR_FIT, best_fits
from jbeam.studies.identification.measurement import Measurement
from jbeam.studies.identification.ringing import RINGING

# Where the response has under this share of the noise's power, a usual mode would go unseen.
_BLIND = 1e-3


def usual_notes(
    data: Measurement,
    outcome: Outcome,
    idle: Measurement | None,
    spare: int,
    downsample: int,
    values: Mapping[str, object],
) -> Iterator[str]:
    """Explain what may puzzle in the model, and name what the scenario still lacks.

    Args:
        data: The measurement that was fitted.
        outcome: The fit.
        idle: Any record with the actuator off.
        spare: How many times slower than the record a controller could sample.
        downsample: How many times slower the scenario does sample.
        values: The user's changes to the scenario.
    """
    rate = 1 / data.sample_time
    if spare >= 2 * downsample:
        yield (
            f"The sample rate of {rate / downsample:g} Hz is far above what the modes and tones "
            f"need. A controller does better, at less cost, at a lower rate: --downsample {spare} "
            f"writes the scenario for {rate / spare:g} Hz."
        )
    yield from _low_fit_note(data, outcome)
    yield from _outside_notes(outcome, data.sample_time)
    yield from weak_modes_note(outcome.model, data.sample_time)
    yield from _feedthrough_note(outcome.model)
    if idle is None and not any(key.startswith("disturbance") for key in values):
        yield (
            "The scenario's disturbance is made up: a tone at the strongest mode, which enters at "
            "the first actuator. Give --disturbance, or set disturbance.frequency and amplitude."
        )
    if "actuator.limit" not in values:
        yield "The actuator has no limit yet. Give yours with --set actuator.limit=VALUE."


def _outside_notes(outcome: Outcome, sample_time: float) -> Iterator[str]:
    """Explain the poles that lie beyond the first and the last line."""
    lowest = np.angle(outcome.lines.z).min()
    highest = np.angle(outcome.lines.z).max()
    angles, damping = outcome.model.modes()
    if ((angles > highest) & (damping < RINGING)).any():
        yield (
            f"The poles above {highest / (2 * np.pi * sample_time):.4g} Hz stand for all that lies "
            "beyond the measurement. They may be no modes of the structure."
        )
    if count_states(outcome.model.poles[angles < lowest]) > 1:
        yield (
            f"The poles below {lowest / (2 * np.pi * sample_time):.3g} Hz stand for a rigid-body "
            "mode, or for one too slow to measure. Their frequencies and damping mean nothing."
        )


def _low_fit_note(data: Measurement, outcome: Outcome) -> Iterator[str]:
    """Say why the fit may be far below what the model deserves."""
    if outcome.has_feedback:
        yield (
            "Feedback ran during the record. The model is that of the rig without it, and the fit "
            "understates how good it is."
        )
    elif (
        data.frequency is None
        and outcome.fit_without_tones.min() < POOR_FIT <= best_fits(outcome).min()
    ):
        yield (
            "The fit is low because of motion that the input does not cause, such as ambient "
            "vibration or drift. With both signals divided by that motion's spectrum, it is "
            f"{outcome.whitened_fit.mean():.0f}%."
        )


def blind_note(outcome: Outcome, band: np.ndarray, sample_time: float) -> Iterator[str]:
    """Say where in the excited `band`, which is in hertz, the noise would hide a mode."""
    lines = outcome.spectra
    hertz = lines.angles / (2 * np.pi * sample_time)
    inside = (hertz >= band[0]) & (hertz <= band[1])
    if outcome.floor is None or not inside.any():
        return
    gains = np.abs(outcome.model.response(np.exp(1j * lines.angles))) ** 2
    driven = np.einsum("loi,li->lo", gains, lines.drive)
    shows = (driven > _BLIND * outcome.floor**2).any(axis=1)
    top = hertz[inside & shows].max(initial=band[0])
    if top < hertz[inside].max():
        yield (
            f"Above {top:.3g} Hz the response lies far below the sensor's noise, so a mode there "
            "would go unseen."
        )


def _feedthrough_note(model: Modal) -> Iterator[str]:
    if model.has_feedthrough:
        yield (
            "The sensor responds within the same row as the input (D is not zero). The scenario "
            "allows for that, so you need do nothing."
        )


def weak_modes_note(model: Modal, sample_time: float) -> Iterator[str]:
    weak = (model.poles.imag != 0) & (model.shares() <= WEAK_MODE)
    if hertz := sorted(model.modes()[0][weak] / (2 * np.pi * sample_time)):
        yield (
            f"Weak modes, with under {WEAK_MODE:.0%} of the response at their own frequency: "
            f"{', '.join(f'{value:.4g}' for value in hertz)} Hz. They improve the fit, but may be "
            "no modes of the structure."
        )
