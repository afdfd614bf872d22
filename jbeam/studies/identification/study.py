"""`identify`: a measurement in, and a model with a scenario out."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import threadpoolctl

from jbeam import limits, writing
from jbeam.errors import InputError, JbeamWarning
from jbeam.models.fitting import choice
from jbeam.models.fitting.choice import Outcome, Wishes
from jbeam.models.fitting.records import Records
from jbeam.models.fitting.search import MAX_ORDER
from jbeam.readers.channels import Choice
from jbeam.readers.layout import Layout, parse_axes
from jbeam.readers.records import files_of
from jbeam.scenario.scenario import Scenario, overlay
from jbeam.studies.identification import accuracy, doubts, measurement, notes, verdict
from jbeam.studies.identification.disturbance import measured_disturbance, needed_input
from jbeam.studies.identification.measurement import FEWEST_LINES, FEWEST_ROWS, Measurement
from jbeam.studies.identification.options import band_angles, positive
from jbeam.studies.identification.refusal import RefusedFit
from jbeam.studies.identification.result import SCENARIO, Identification, identification_dataset
from jbeam.studies.identification.ringing import spare_rate
from jbeam.studies.identification.scenario import scenario_data
from jbeam.studies.options import Progress, by_key, silent, whole_number

# The fit reports its progress in this many steps.
_PROGRESS_STEPS = 100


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
    if sample_time is not None:
        sample_time = positive("--sample-time", sample_time)
    if frequency_step is not None:
        frequency_step = positive("--frequency-step", frequency_step)
    if order is not None:
        order = whole_number("--order", order, 1, MAX_ORDER)
    if delay is not None:
        delay = whole_number("--delay", delay, 0, limits.MAX_IDENTIFIED_DELAY)
    downsample = whole_number("--downsample", downsample, 1, 10_000)
    values = by_key("values", values)
    _check_values(values)
    if out is not None:
        writing.check_folder(Path(out).expanduser(), overwrite)
    layout = _layout(header_row, time, axes)
    if input is None:
        data = measurement.read_response(record, output, sample_time, frequency_step, layout)
        if continuous is not None:
            data = data._replace(is_continuous=bool(continuous))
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
            if out is None:
                raise
            raise refused.draw(Path(out).expanduser(), overwrite) from None
        shaking = measured_disturbance(idle, outcome, data.sample_time, step)
        tones = verdict.at_tones(outcome, wishes, shaking, data.sample_time)
        places = accuracy.places(outcome, shaking.frequency, tones.band, data.sample_time)
    progress(_PROGRESS_STEPS, _PROGRESS_STEPS)

    model = outcome.model.slowed(downsample)
    level = 1.0 if data.frequency is not None else float(data.u.std(axis=0).mean())
    units = _common_unit(data.inputs), _common_unit(data.outputs)
    tables = scenario_data(model, step, shaking, level, units, tones.band)
    tables["uncertainty"] = accuracy.tolerances(outcome, places) or None
    scenario = _scenario(tables).set(values)

    judged = verdict.judge_model(data, outcome, places, tones)
    cautions = [f"{data.source}: {doubt}" for doubt in (*judged.serious, *judged.lesser)]
    cautions += [each.doubt for each in (data, idle) if each is not None and each.doubt]
    if idle is not None:
        needed = needed_input(model, step, shaking)
        cautions += verdict.idle_cautions(scenario, idle, shaking, needed)
    for caution in cautions:
        warnings.warn(caution, JbeamWarning, stacklevel=2)
    spare = spare_rate(outcome.model, 2 * np.pi * shaking.frequency * data.sample_time)
    usual_notes = notes.usual_notes(data, outcome, idle, spare, downsample, values)
    files = [path for source in (record, disturbance) for path, _ in files_of(source)]
    about = {
        "trusted": not judged.serious,
        "warnings": cautions,
        "notes": [*usual_notes, *judged.notes],
        "excited_band": tones.band.tolist(),
        "suggested_downsample": spare,
        "files": [str(path.absolute()) for path in files],
    }
    dataset = identification_dataset(data, outcome, shaking, tones.coherence, about)
    result = Identification.of(scenario, dataset)
    if out is not None:
        result.save(out, overwrite)
    return result


def _scenario(tables: Mapping[str, object]) -> Scenario:
    return Scenario(overlay({}, tables, Path.cwd()), SCENARIO)


def _check_values(values: Mapping[str, Any]) -> None:
    """Refuse a misspelt key now, and not after the fit."""
    if {"sample_time", "plant.sample_time"} & set(values):
        raise InputError(
            "The scenario's sample_time is the model's. Give the record's with --sample-time, and "
            "choose a lower rate with --downsample."
        )
    # Which keys exist then depends on the kind, or on what the idle record will show.
    if any(key.endswith("kind") or key.startswith("disturbance.") for key in values):
        return
    example = _scenario(
        {
            "sample_time": 1,
            "plant.kind": "state-space",
            "disturbance.frequency": 0.4,
            "target.kind": "matched",
            "metrics.window": 2,
        }
    )
    for key in values:
        # The example has neither of these tables, so it cannot judge their keys.
        if not key.startswith(("reference.", "virtual_sensor.")):
            example[key]  # An unknown key raises.


def _layout(header_row: int | None, time: str | int | None, axes: str | None) -> Layout:
    if header_row is not None:
        header_row = whole_number("--header-row", header_row, 1, limits.MAX_RECORD_ROWS)
    if not isinstance(axes, str | None):
        raise InputError(f'axes must be text such as "samples,periods", but got {axes!r}.')
    return Layout(header_row, time, None if axes is None else parse_axes(axes))


def _reporter(progress: Progress) -> choice.Report:
    """Pass the shares that the fit reports on as whole steps that never go back."""
    done = 0

    def report(share: float) -> None:
        nonlocal done
        if (steps := min(int(share * _PROGRESS_STEPS), _PROGRESS_STEPS - 1)) > done:
            done = steps
            progress(done, _PROGRESS_STEPS)

    return report


def _fitted(data: Measurement, wishes: Wishes, rows: int | None, report: choice.Report) -> Outcome:
    """Fit the measurement, once it is known to be long enough. `rows` is the option --fit-rows."""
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
    # The search sees three quarters of the rows, and each record loses as many as the delay.
    usable = len(data.u[:rows]) * 3 // 4 - (wishes.delay or 0) * (1 + len(data.joints))
    _check_room(data, int(usable * np.ptp(wishes.band) / (2 * np.pi)), wishes.order)
    return choice.fit_record(Records(data.u, data.y, data.joints), wishes, rows, report)


def _check_room(data: Measurement, lines: int, order: int | None) -> None:
    needed = max(FEWEST_LINES, (order or 0) * (len(data.inputs) + 2))
    if lines < needed:
        raise InputError(
            f"{data.source}: there are {max(lines, 0)} frequency lines to fit, and {needed} are "
            "needed. Measure for longer, widen --band, or lower --order or --delay."
        )


def _common_unit(units: dict[str, str]) -> str:
    """Give the unit that all channels share, or no text if they differ."""
    distinct = set(units.values())
    return distinct.pop() if len(distinct) == 1 else ""
