"""Weighs all doubts about a model and its scenario, and decides whether it is to be trusted."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jbeam.models.fitting.choice import Outcome, Wishes
from jbeam.scenario.scenario import Scenario
from jbeam.studies.identification import accuracy, doubts, notes
from jbeam.studies.identification.disturbance import Disturbance
from jbeam.studies.identification.measurement import Measurement


class AtTones(NamedTuple):
    """What the measurement shows at each tone."""

    hertz: np.ndarray
    coherence: np.ndarray
    """The coherence at the sensor where the tone is strongest."""
    is_excited: np.ndarray
    band: np.ndarray
    """The ends of the excited band, in hertz."""


class Verdict(NamedTuple):
    """What there is to say about a model."""

    serious: list[str]
    """The reasons not to trust it."""
    lesser: list[str]
    """The warnings that leave it trusted."""
    notes: list[str]


def at_tones(outcome: Outcome, wishes: Wishes, shaking: Disturbance, sample_time: float) -> AtTones:
    """Find out how well the measurement excited the frequency of each tone."""
    lines = outcome.spectra
    angles = 2 * np.pi * shaking.frequency * sample_time
    excited = lines.excited() & (lines.angles >= wishes.band[0]) & (lines.angles <= wishes.band[1])
    ends = lines.angles[excited][[0, -1]] if excited.any() else np.zeros(2)
    distances = np.abs(lines.angles - angles[:, None])
    nearest = distances.argmin(axis=1)
    # A multisine with a short period leaves gaps between its lines, so any close line will do.
    has_close_line = (distances < 0.1 * angles[:, None])[:, excited].any(axis=1)
    is_in_band = (angles > ends[0] / 1.02) & (angles < 1.02 * ends[1])
    is_excited = (has_close_line | excited[nearest]) & is_in_band
    coherence = lines.coherence[nearest, np.abs(shaking.phasors).argmax(axis=1)]
    return AtTones(shaking.frequency, coherence, is_excited, ends / (2 * np.pi * sample_time))


def judge_model(
    data: Measurement, outcome: Outcome, places: list[accuracy.Place], tones: AtTones
) -> Verdict:
    """Sort the doubts about a model into those that forbid trusting it, and the others."""
    blind = list(notes.blind_note(outcome, tones.band, data.sample_time))
    inaccurate = list(accuracy.doubts(places))
    causes = [
        *doubts.model_doubts(data, outcome),
        *doubts.band_doubts(tones.hertz, tones.is_excited, tones.band),
    ]
    # Any of those causes makes the model inaccurate too, and says more.
    serious = causes or list(inaccurate)
    lesser: list[str] = []
    excited = tones.is_excited
    weak = doubts.coherence_warnings(tones.hertz[excited], tones.coherence[excited])
    # Noise that rivals the response at a tone could hide a mode as strong, where nothing shows.
    if blind:
        serious.extend(weak)
    else:
        lesser.extend(weak)
    of_hold, is_serious = doubts.hold_warning(data, outcome, places)
    if is_serious:
        serious.append(of_hold)
    elif of_hold:
        lesser.append(of_hold)
    # With any other doubt, the accuracy at the tones may itself be wrong.
    sound = accuracy.sound_tones_note(places) if serious == inaccurate else ()
    return Verdict(serious, lesser, [*blind, *sound])


def idle_cautions(
    scenario: Scenario, idle: Measurement, shaking: Disturbance, needed: np.ndarray
) -> Iterator[str]:
    """Warn of what the idle record shows. `needed` holds the inputs that cancel its tones."""
    yield from (f"{idle.source}: {doubt}" for doubt in doubts.clipping(idle))
    if not len(shaking.frequency):
        is_random = len(shaking.random.power)
        taken = "noise of its spectrum" if is_random else "a made-up tone at the first actuator"
        yield f"{idle.source}: no tone stands out. The scenario has {taken}."
    for spike in idle.spikes:
        yield f"{spike}, far from all other values. It raises the scenario's noise: check it."
    limit = scenario["actuator.limit"]
    peak = needed.sum(axis=0).max()
    if limit is not None and peak > np.abs(limit).max():
        yield (
            f"{idle.source}: cancelling the tones takes an input of up to {peak:.3g}, past "
            f"actuator.limit = {limit}. Expect little attenuation, or move the actuator."
        )
    offsets = idle.y.mean(axis=0)
    spread = idle.y.std(axis=0)
    # An offset counts if it is not tiny beside the motion, and is well beyond the mean's own error.
    if (np.abs(offsets) > 0.02 * spread + 5 * spread / len(idle.y) ** 0.5).any():
        yield (
            f"{idle.source}: the sensor has an offset of {', '.join(f'{x:.4g}' for x in offsets)}, "
            "which the scenario leaves out. Add a [dc_blocker] table to hide it from RCAC."
        )
