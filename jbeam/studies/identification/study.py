"""`identify`: a measurement in, and a model with a scenario out."""

import math
import numbers
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import threadpoolctl

from jbeam import limits, writing
from jbeam.errors import InputError, JbeamWarning
from jbeam.models.fitting import choice
from jbeam.models.fitting.bands import Bands, idle_motion, no_bands
from jbeam.models.fitting.choice import Outcome, Wishes
from jbeam.models.fitting.records import Records
from jbeam.models.fitting.search import MAX_ORDER
from jbeam.readers.channels import Choice
from jbeam.readers.layout import Layout, parse_axes
from jbeam.readers.records import files_of
from jbeam.scenario.scenario import Scenario, overlay
from jbeam.studies.identification import accuracy, doubts, measurement
from jbeam.studies.identification.measurement import FEWEST_ROWS, Measurement
from jbeam.studies.identification.refusal import RefusedFit
from jbeam.studies.identification.result import Identification, identification_dataset
from jbeam.studies.identification.scenario import (
    Disturbance,
    needed_input,
    ringing_modes,
    scenario_data,
    spare_rate,
)
from jbeam.studies.options import Progress, by_key, silent, whole_number

_FEWEST_LINES = 16
_PROGRESS_STEPS = 100


class _AtTones(NamedTuple):
    """What the measurement shows at each tone."""

    hertz: np.ndarray
    coherence: np.ndarray
    """At the sensor where the tone is strongest."""
    is_excited: np.ndarray
    band: np.ndarray
    """The ends of the excited band, in hertz."""


def identify(
    record: Any,
    input: Choice | None = None,
    output: Choice | None = None,
    *,
    disturbance: Any = None,
    sample_time: float | None = None,
    frequency_step: float | None = None,
    order: int | None = None,
    delay: int | None = None,
    band: tuple[float, float] | None = None,
    fit_rows: int | None = None,
    downsample: int = 1,
    values: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    continuous: bool | None = None,
    header_row: int | None = None,
    time: str | int | None = None,
    axes: str | None = None,
    progress: Progress = silent,
) -> Identification:
    """Fit a stable model to a rig's measurement, and write a scenario that is ready to tune.

    Args:
        record: A time record or a frequency response: a file, a list of files whose columns stand
            side by side, an array, a dictionary of arrays, a data frame, or python-control's
            frequency response data. A list of files, dictionaries or frames that each hold all the
            columns is several records of one rig. "simulated-rig" names a built-in example.
        input: The actuators' columns, by name or by number from 1. Without it, `record` is a
            frequency response.
        output: The sensors' columns. For a frequency response, by default all.
        disturbance: A time record of the output columns, taken with the actuator off.
        sample_time: In seconds, if the record does not give it. For a frequency response it is
            the model's, by default that of 2.56 samples a period of the highest line.
        frequency_step: In hertz, for a response without frequencies whose lines start at 0 Hz.
        order: The number of states, two a mode. By default it is found.
        delay: In samples. By default it is found.
        band: (low, high) in hertz. Only these frequencies are fitted and judged.
        fit_rows: Fit the first so many rows, and judge on the others. By default a quarter is
            held back to judge, and the model is then refined on all.
        downsample: The scenario samples this many times slower than the record.
        values: Changes to the scenario by dotted key, such as {"actuator.limit": 5}.
        out: A folder to save the result in. `Identification.save` can do that later too.
        overwrite: Whether to replace a result that `out` holds.
        continuous: Whether a frequency response lacks the hold of the controller's output, as
            that of an analyser does. The model then gets it.
        header_row: The line of a table that names the columns, if it is not found.
        time: The column of times, by name or by number from 1, if it is not found.
        axes: What the axes of the record's arrays run over, such as "samples,periods". The
            others are "channels" and "realisations".
        progress: Called with the work done and the work in all.

    Returns:
        The model with its `modes` and `fit_percent`, and the new `scenario`.

    Example:
        >>> import jbeam
        >>> idle = "simulated-rig-idle"
        >>> result = jbeam.identify("simulated-rig", "drive", "sensor", disturbance=idle)
        >>> round(result.modes[0]["frequency"], 1), round(result.tones[0]["frequency"], 1)
        (13.8, 20.0)
    """
    sample_time = positive("--sample-time", sample_time)
    frequency_step = positive("--frequency-step", frequency_step)
    order = None if order is None else whole_number("--order", order, 1, MAX_ORDER)
    delay = (
        None if delay is None else whole_number("--delay", delay, 0, limits.MAX_IDENTIFIED_DELAY)
    )
    downsample = whole_number("--downsample", downsample, 1, 10_000)
    values = by_key("values", values)
    _check_values(values)
    if out is not None:
        writing.check_folder(Path(out).expanduser(), overwrite)
    layout = _layout(header_row, time, axes)
    if input is None:
        data = measurement.read_response(record, output, sample_time, frequency_step, layout)
        data = data if continuous is None else data._replace(is_continuous=bool(continuous))
    elif continuous is not None:
        raise InputError("--continuous and --sampled describe a frequency response. Drop them.")
    else:
        data = measurement.read_record(record, input, output, sample_time, layout)
    idle = None if disturbance is None else measurement.read_idle(disturbance, output, data, layout)
    wishes = Wishes(order, delay, band_angles(band, data.sample_time))
    step = data.sample_time * downsample
    # The matrices are small, so more threads would only wait for each other on busy cores.
    with threadpoolctl.threadpool_limits(1, "blas"):
        outcome = _fitted(data, wishes, fit_rows, _reporter(progress))
        try:
            doubts.refuse_useless(data, outcome)
        except RefusedFit as refused:
            raise (
                refused if out is None else refused.draw(Path(out).expanduser(), overwrite)
            ) from None
        shaking = _disturbance(idle, outcome, data.sample_time, step)
        heard = _at_tones(outcome, wishes, shaking, data.sample_time)
        places = accuracy.places(outcome, shaking.frequency, heard.band, data.sample_time)
    progress(_PROGRESS_STEPS, _PROGRESS_STEPS)

    model = outcome.model.slowed(downsample)
    level = 1.0 if data.frequency is not None else float(data.u.std(axis=0).mean())
    units = _common(data.inputs), _common(data.outputs)
    written = scenario_data(model, step, shaking, level, units, heard.band)
    written["uncertainty"] = accuracy.tolerances(outcome, places) or None
    scenario = Scenario(overlay({}, written, Path.cwd()), "identified.toml").set(values)

    blind = list(doubts.blind_note(outcome, heard.band, data.sample_time))
    serious, lesser = _judged(data, outcome, places, bool(blind), heard)
    # With any other doubt, the band at the tones may itself be wrong.
    sound = accuracy.sound_tones_note(places) if serious == list(accuracy.doubts(places)) else ()
    cautions = [f"{data.source}: {doubt}" for doubt in (*serious, *lesser)]
    cautions += filter(None, [data.doubt, idle and idle.doubt])
    cautions += _scenario_cautions(scenario, idle, shaking, needed_input(model, step, shaking))
    for caution in cautions:
        warnings.warn(caution, JbeamWarning, stacklevel=2)
    spare = spare_rate(outcome.model, 2 * np.pi * shaking.frequency * data.sample_time)
    about = {
        "trusted": not serious,
        "warnings": cautions,
        "notes": [*_notes(data, outcome, idle, spare, downsample, values), *blind, *sound],
        "excited_band": heard.band.tolist(),
        "suggested_downsample": spare,
        "files": [
            str(path.absolute()) for one in (record, disturbance) for path, _ in files_of(one)
        ],
    }
    result = Identification.of(
        scenario, identification_dataset(data, outcome, shaking, heard.coherence, about)
    )
    if out is not None:
        result.save(out, overwrite)
    return result


def positive(name: str, value: Any) -> Any:
    if value is not None and not (isinstance(value, numbers.Real) and 1e-12 < float(value) < 1e12):
        raise InputError(f"{name} must be a positive number, but got {value!r}.")
    return value and float(value)


def band_angles(band: Any, sample_time: float) -> tuple[float, float]:
    """A band in hertz as radians a sample."""
    if band is None:
        return choice.WHOLE_BAND
    nyquist = 0.5 / sample_time
    is_pair = np.shape(band) == (2,) and all(isinstance(end, numbers.Real) for end in band)
    if not (is_pair and 0 <= band[0] < min(band[1], nyquist)):
        raise InputError(
            f"--band must be LOW,HIGH in hertz, rising, and start below the Nyquist frequency of "
            f"{nyquist:g} Hz, but got {band!r}."
        )
    return math.pi * band[0] / nyquist, math.pi * min(band[1] / nyquist, 1)


def _check_values(values: Mapping[str, Any]) -> None:
    """Refuse a misspelt key now, and not after the fit."""
    if {"sample_time", "plant.sample_time"} & set(values):
        raise InputError(
            "The scenario's sample_time is the model's. Give the record's with --sample-time, and "
            "choose a lower rate with --downsample."
        )
    if not any(key.endswith("kind") or key.startswith("disturbance.") for key in values):
        plain = {"sample_time": 1, "plant.kind": "state-space", "disturbance.frequency": 0.4}
        tables = {"target.kind": "matched", "metrics.window": 2}
        example = Scenario(overlay({}, plain | tables, Path.cwd()), "identified.toml")
        for key in values:
            example["duration" if key.startswith(("reference.", "virtual_sensor.")) else key]


def _layout(header_row: int | None, time: str | int | None, axes: str | None) -> Layout:
    if header_row is not None:
        header_row = whole_number("--header-row", header_row, 1, limits.MAX_RECORD_ROWS)
    if not isinstance(axes, str | None):
        raise InputError(f'axes must be text such as "samples,periods", but got {axes!r}.')
    return Layout(header_row, time, None if axes is None else parse_axes(axes))


def _reporter(progress: Progress) -> choice.Report:
    """The shares that the fit reports, as whole steps that never go back."""
    done = 0

    def report(share: float) -> None:
        nonlocal done
        if (steps := min(int(share * _PROGRESS_STEPS), _PROGRESS_STEPS - 1)) > done:
            done = steps
            progress(done, _PROGRESS_STEPS)

    return report


def _fitted(data: Measurement, wishes: Wishes, rows: int | None, report: choice.Report) -> Outcome:
    if data.frequency is not None:
        if rows is not None:
            raise InputError("--fit-rows needs a time record. Narrow a response with --band.")
        angles = 2 * np.pi * data.frequency * data.sample_time
        inside = (angles >= wishes.band[0]) & (angles <= wishes.band[1] * (1 + 1e-9))
        _check_room(data, int(inside.sum()), wishes.order)
        return choice.fit_response(
            angles[inside], data.y[inside], wishes, data.is_continuous, report
        )
    if rows is not None:
        rows = whole_number("--fit-rows", rows, FEWEST_ROWS, len(data.u) - 10)
        if not np.ptp(np.hstack([data.u, data.y])[:rows], axis=0).all():
            raise InputError(f"{data.source}: a column is constant in the first {rows} rows.")
    shortest = np.diff([0, *data.joints, len(data.u)]).min()
    if (wishes.delay or 0) > shortest // 2 and len(data.joints):
        raise InputError(f"{data.source}: a record of {shortest} rows is too short for --delay.")
    usable = len(data.u[:rows]) * 3 // 4 - (wishes.delay or 0) * (1 + len(data.joints))
    _check_room(data, int(usable * np.ptp(wishes.band) / (2 * np.pi)), wishes.order)
    return choice.fit_record(Records(data.u, data.y, data.joints), wishes, rows, report)


def _check_room(data: Measurement, lines: int, order: int | None) -> None:
    needed = max(_FEWEST_LINES, (order or 0) * (len(data.inputs) + 2))
    if lines < needed:
        raise InputError(
            f"{data.source}: there are {max(lines, 0)} frequency lines to fit, and {needed} are "
            "needed. Measure for longer, widen --band, or lower --order or --delay."
        )


def _common(units: dict[str, str]) -> str:
    distinct = set(units.values())
    return distinct.pop() if len(distinct) == 1 else ""


def _disturbance(
    idle: Measurement | None, outcome: Outcome, sample_time: float, step: float
) -> Disturbance:
    """`sample_time` is the model's, and `step` is the scenario's."""
    if idle is None:
        sensors = len(outcome.fit)
        no_tones = np.zeros(0), np.zeros((0, sensors), complex)
        return Disturbance(*no_tones, outcome.floor, no_bands(sensors))
    modes = ringing_modes(outcome.model) * idle.sample_time / sample_time
    (angles, phasors, floor), random = idle_motion(idle.y, modes)
    hertz = angles / (2 * np.pi * idle.sample_time)
    if len(hertz) and hertz.max() * step >= 0.5:
        raise InputError(
            f"{idle.source}: the tone at {hertz.max():.4g} Hz is not below the scenario's Nyquist "
            f"frequency of {0.5 / step:g} Hz. Sample faster, or lower --downsample."
        )
    edges = random.edges * step / idle.sample_time
    below = np.diff(np.minimum(edges, np.pi))[:, 0] / np.diff(edges)[:, 0]
    # The controller cannot follow what lies above its Nyquist frequency, but it reads it as noise.
    floor = np.sqrt(floor**2 + (random.power * (1 - below)) @ np.abs(random.shapes) ** 2)
    kept = np.minimum(edges, np.pi), random.power * below, random.shapes
    random = Bands(*(part[below > 0] for part in kept))
    return Disturbance(hertz, phasors, floor * (np.ptp(idle.y, axis=0) > 0), random)


def _judged(
    data: Measurement,
    outcome: Outcome,
    places: list[accuracy.Place],
    is_blind: bool,
    heard: _AtTones,
) -> tuple[list[str], list[str]]:
    """The reasons not to trust the model, and the lesser warnings."""
    serious = [
        *doubts.model_doubts(data, outcome),
        *doubts.band_doubts(heard.hertz, heard.is_excited, heard.band),
    ]
    # Any of those causes makes the model uncertain too, and says more.
    serious = serious or list(accuracy.doubts(places))
    lesser: list[str] = []
    weak = doubts.coherence_warnings(
        heard.hertz[heard.is_excited], heard.coherence[heard.is_excited]
    )
    # Noise that rivals the response at a tone could hide a mode as strong, where nothing shows.
    (serious if is_blind else lesser).extend(weak)
    of_hold, is_serious = doubts.hold_warning(data, outcome, places)
    (serious if is_serious else lesser).extend(filter(None, [of_hold]))
    return serious, lesser


def _at_tones(
    outcome: Outcome, wishes: Wishes, shaking: Disturbance, sample_time: float
) -> _AtTones:
    lines, angles = outcome.spectra, 2 * np.pi * shaking.frequency * sample_time
    excited = lines.excited() & (lines.angles >= wishes.band[0]) & (lines.angles <= wishes.band[1])
    nearest = np.abs(lines.angles - angles[:, None]).argmin(axis=1)
    ends = lines.angles[excited][[0, -1]] if excited.any() else np.zeros(2)
    # A multisine with a short period leaves gaps between its lines.
    close = (np.abs(lines.angles - angles[:, None]) < 0.1 * angles[:, None])[:, excited].any(axis=1)
    is_excited = (close | excited[nearest]) & (angles > ends[0] / 1.02) & (angles < 1.02 * ends[1])
    coherence = lines.coherence[nearest, np.abs(shaking.phasors).argmax(axis=1)]
    return _AtTones(shaking.frequency, coherence, is_excited, ends / (2 * np.pi * sample_time))


def _scenario_cautions(
    scenario: Scenario, idle: Measurement | None, shaking: Disturbance, needed: np.ndarray
) -> Iterator[str]:
    if idle is None:
        return
    yield from (f"{idle.source}: {doubt}" for doubt in doubts.clipping(idle))
    if not len(shaking.frequency):
        is_random = len(shaking.random.power)
        taken = "noise of its spectrum" if is_random else "a made-up tone at the first actuator"
        yield f"{idle.source}: no tone stands out. The scenario has {taken}."
    for spike in idle.spikes:
        yield f"{spike}, far from all other values. It raises the scenario's noise: check it."
    limit, peak = scenario["actuator.limit"], needed.sum(axis=0).max()
    if limit is not None and peak > np.abs(limit).max():
        yield (
            f"{idle.source}: cancelling the tones takes an input of up to {peak:.3g}, past "
            f"actuator.limit = {limit}. Expect little attenuation, or move the actuator."
        )
    offsets = idle.y.mean(axis=0)
    if (
        np.abs(offsets) > 0.02 * idle.y.std(axis=0) + 5 * idle.y.std(axis=0) / len(idle.y) ** 0.5
    ).any():
        yield (
            f"{idle.source}: the sensor has an offset of {', '.join(f'{x:.4g}' for x in offsets)}, "
            "which the scenario leaves out. Add a [dc_blocker] table to hide it from RCAC."
        )


def _notes(
    data: Measurement,
    outcome: Outcome,
    idle: Measurement | None,
    spare: int,
    downsample: int,
    values: Mapping[str, Any],
) -> Iterator[str]:
    rate = 1 / data.sample_time
    if spare >= 2 * downsample:
        yield (
            f"The sample rate of {rate / downsample:g} Hz is far above what the modes and tones "
            f"need. A controller does better, at less cost, at a lower rate: --downsample {spare} "
            f"writes the scenario for {rate / spare:g} Hz."
        )
    yield from doubts.low_fit_note(data, outcome)
    yield from doubts.outside_notes(outcome, data.sample_time)
    yield from doubts.weak_modes_note(outcome.model, data.sample_time)
    yield from doubts.feedthrough_note(outcome.model)
    if idle is None and not any(key.startswith("disturbance") for key in values):
        yield (
            "The scenario's disturbance is made up: a tone at the strongest mode, which enters at "
            "the first actuator. Give --disturbance, or set disturbance.frequency and amplitude."
        )
    if "actuator.limit" not in values:
        yield "The actuator has no limit yet. Give yours with --set actuator.limit=VALUE."
