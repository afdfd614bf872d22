"""The figures of a tuning, from runs that choose nothing. Each has an entry for each case."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jbeam.errors import InputError
from jbeam.execution.survival import Fates
from jbeam.loop.metrics import Summary, in_the_long_run
from jbeam.scenario import laws
from jbeam.studies.tuning import constants
from jbeam.studies.tuning.cases import Cases, Request, Settings
from jbeam.studies.tuning.protocol import Ensemble, Protocol


class Figures(NamedTuple):
    """What the result shows.

    Attributes:
        summary: On the exact model, at the scenario's own duration.
        named: The other figures, by their names in the result.
    """

    summary: Summary
    named: dict[str, np.ndarray]


def before(cases: Cases, protocol: Protocol, given: Settings) -> dict[str, np.ndarray]:
    """Judge the given settings on the exact model.

    Args:
        cases: What was tuned.
        protocol: Has the rigs.
        given: The scenario's own settings.

    Returns:
        Figures by their names in the result.
    """
    exact = (protocol.exact,)
    sustained, own = _run(cases, given, Ensemble(exact), Ensemble(exact, length=None))
    return {
        "before_attenuation_db": np.asarray(own.attenuation_db[:, 0]),
        "before_db": np.asarray(sustained.second_half_db[:, 0]),
    }


def after(cases: Cases, protocol: Protocol, tuned: Settings) -> Figures:
    """Judge the tuned settings, on the exact model and on rigs.

    Args:
        cases: What was tuned.
        protocol: Has the rigs.
        tuned: One setting.

    Returns:
        The figures.
    """
    exact = protocol.exact
    long, on_rigs, on_corners, on_nudged, own = _run(
        cases,
        tuned,
        Ensemble((exact,), constants.LONG_LENGTH),
        protocol.reporting,
        Ensemble((exact, *protocol.corners)),
        protocol.perturbed,
        Ensemble((exact,), length=None),
    )
    sustained_db = on_corners.second_half_db[:, 0]
    long_db = long.second_half_db[:, 0]
    perturbed_db = on_nudged.second_half_db.min(axis=1)
    named = {
        "sustained_db": sustained_db,
        "long_db": long_db,
        "perturbed_db": perturbed_db,
        "validated_db": np.min([sustained_db, long_db, perturbed_db], axis=0),
        "rig_mean_db": on_rigs.second_half_db.mean(axis=1),
        "rig_worst_db": on_rigs.second_half_db.min(axis=1),
        "rig_overshoot": on_rigs.overshoot.max(axis=1),
        "rig_settling_time": np.median(on_rigs.settling_time, axis=1),
    }
    if protocol.corners:
        named["worst_corner_db"] = on_corners.second_half_db.min(axis=1)
    if protocol.days:
        named |= _in_events(cases.fates(tuned, protocol.days[0]))
    summary = jax.tree.map(lambda figure: figure[:, 0], own)
    return Figures(in_the_long_run(summary, np.minimum(sustained_db, long_db)), named)


def demands(cases: Cases, tuned: Settings) -> dict[str, np.ndarray]:
    """Find what the tuned controller asks of a rig.

    Args:
        cases: What was tuned.
        tuned: One setting.

    Returns:
        What it must be told, and the work of its step if it can be exported, by their names in the
        result.
    """
    told = [laws.must_be_told(scenario.set(tuned.changes)) for scenario in cases.scenarios]
    named = {"must_be_told": np.array([", ".join(needs) for needs in told])}
    try:
        works = cases.step_work(tuned)
    except InputError:
        return named
    return named | {
        "multiply_adds": np.array([work.multiply_adds for work in works]),
        "divisions": np.array([work.divisions for work in works]),
        "needed_clock_mhz": np.array([work.clock for work in works]),
    }


def _in_events(days: list[Fates | None]) -> dict[str, np.ndarray]:
    """Two figures for each event, which are NaN in a case that it cannot happen to."""
    named: dict[str, np.ndarray] = {}
    lost = [""] * len(days)
    for case, fates in enumerate(days):
        if fates is None:
            continue
        for event, *figures in zip(fates.events, fates.attenuation_db, fates.burst, strict=True):
            for name, figure in zip(event_figures(event), figures, strict=True):
                named.setdefault(name, np.full(len(days), np.nan))[case] = figure
        lost[case] = ", ".join(itertools.compress(fates.events, ~fates.survives))
    return named | {"not_survived": np.array(lost)} if named else {}


def event_figures(event: str) -> tuple[str, str]:
    """The names in a result of an event's attenuation and of its burst."""
    return f"event_{event}_db", f"event_{event}_burst"


def lost_events(run: Mapping[str, object]) -> list[str]:
    """The events that the controller of one run of a result does not survive."""
    listed = run.get("not_survived")
    return str(listed).split(", ") if listed else []


def _run(cases: Cases, setting: Settings, *ensembles: Ensemble) -> list[Summary]:
    """For each ensemble, summaries with a row for each case and a column for each rig."""
    answers = cases.run([Request(setting, ensemble) for ensemble in ensembles])
    return [jax.tree.map(lambda figure: figure[0], summaries) for summaries in answers]
