"""Sobol indices: each key's share of the variance of attenuation when all keys move at once."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from rich.console import RenderableType

from jbeam import limits
from jbeam.errors import InputError, import_extra
from jbeam.execution import uncertainty
from jbeam.execution.grid import Axes, Grid, RunValues
from jbeam.execution.runs import design, groups, kept_design
from jbeam.execution.scheduling import run_chunks
from jbeam.results.runs import Run
from jbeam.results.tables import TextTable, format_value, stack
from jbeam.scenario.scenario import Scenario, build
from jbeam.studies.options import Progress
from jbeam.studies.reporting import design_attribute, design_note, failures, measure, measure_name
from jbeam.studies.sensitivity import outcomes
from jbeam.studies.sensitivity.handles import tuned_handles
from jbeam.studies.sensitivity.ranges import OpenAxes, open_axes, with_defaults

# A default range has this many values.
_LEVELS = 129
# The two indices have these names in the dataset, and these in SALib.
_INDICES = {"first_order": "S1", "total": "ST"}
# Attenuations that all lie within this of each other have no variance to share out.
_CONSTANT_DB = 1e-9
# A run counts as no worse than this, because an unstable one would swamp all other variance.
_FLOOR_DB = -40.0
# The table lists a range of up to this many values, and gives only the ends of a longer one.
_MOST_LISTED = 3
# If an index is less certain than this, the report advises more samples.
_WIDE_INTERVAL = 0.2


def analyse(
    scenario: Scenario,
    progress: Progress,
    *,
    keys: Sequence[str] | None = None,
    vary: OpenAxes | None = None,
    tolerances: uncertainty.Uncertainty | None = None,
    samples: int = 256,
    seed: int | None = None,
) -> outcomes.Outcome:
    """Move all the keys at once, over their ranges or tolerances, and rank them by total index."""
    if not (keys or vary or tolerances):
        keys = [handle.key for handle in tuned_handles(scenario)]
    widths = dict(tolerances or {})
    axes = with_defaults(scenario, open_axes(keys, vary), _LEVELS)
    names = [*axes, *widths]
    _check(names, samples)
    # A tolerance on a part of the design needs that part's numbers.
    uncertain_design = {
        key: item for key, item in design(scenario, widths).items() if key in widths
    }
    scenario = uncertainty.nominal(scenario.set(uncertain_design), widths)
    loop = build(scenario)
    figure = measure(loop)
    seed = scenario["seed"] if seed is None else seed

    experiment = Experiment(len(names), samples, seed)
    table = _values_at(experiment.points, scenario, axes, widths)
    chunks = list(groups(scenario, table, widths))
    summary = run_chunks(chunks, len(experiment.points), progress)
    indices = experiment.indices(_counted(getattr(summary, figure)))

    kept = kept_design(scenario, names, chunks, widths)
    ranges = [*map(_describe, axes.values()), *map(outcomes.tolerance_text, widths.values())]
    dataset = (
        outcomes.run_dataset(scenario, table, summary, loop.units)
        .assign({name: ("setting", values, {"units": "1"}) for name, values in indices.items()})
        .assign(range=("setting", ranges))
        .assign_coords(setting=names)
        .assign_attrs(measure=figure, seed=seed, **design_attribute(kept))
    )
    return scenario.set(kept), dataset.isel(setting=np.argsort(-indices["total"], kind="stable"))


class Experiment:
    """The points at which SALib needs a function's values, and the indices that those give."""

    def __init__(self, inputs: int, samples: int, seed: int) -> None:
        sampler = import_extra("SALib.sample.sobol", "sobol")
        self._analyser = import_extra("SALib.analyze.sobol", "sobol")
        self._inputs = inputs
        self._problem = {
            "num_vars": inputs,
            "names": list(map(str, range(inputs))),
            "bounds": [[0, 1]] * inputs,
        }
        # SALib is given a generator, because it takes a seed of 0 for no seed.
        self._options = {"calc_second_order": False, "seed": np.random.default_rng(seed)}
        self.points: np.ndarray = sampler.sample(self._problem, samples, **self._options)
        """Rows in the unit cube, with a column for each input."""

    def indices(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Give the indices of a function with these values at the points, and their 95% intervals.

        Each interval is a half-width. If the function is constant, all of them are NaN.
        """
        values = np.array(values, float)
        if np.ptp(values) > _CONSTANT_DB:
            found = self._analyser.analyze(self._problem, values, **self._options)
        else:
            found = collections.defaultdict(lambda: np.full(self._inputs, np.nan))
        indices = {}
        for name, symbol in _INDICES.items():
            indices[name] = found[symbol]
            indices[f"{name}_interval"] = found[f"{symbol}_conf"]
        return indices


def _values_at(
    points: np.ndarray, scenario: Scenario, axes: Axes, widths: uncertainty.Uncertainty
) -> RunValues:
    """Turn points of the unit cube into runs. The axes have the first columns, then the widths."""
    table: dict[str, Any] = {}
    for (key, values), shares in zip(axes.items(), points.T, strict=False):
        places = (shares * len(values)).astype(int)
        table.update(Grid({key: values}).take(places))
    within_tolerances = 2 * points[:, len(axes) :] - 1
    table.update(uncertainty.displace(scenario, widths, within_tolerances))
    return table


def _counted(attenuations: np.ndarray) -> np.ndarray:
    """Raise attenuations to the floor, and with them the NaN of a failed run."""
    return np.fmax(attenuations, _FLOOR_DB)


def _describe(values: Sequence[object]) -> str:
    texts = [format_value(value, ".3g") for value in values]
    return ", ".join(texts) if len(texts) <= _MOST_LISTED else f"{texts[0]} to {texts[-1]}"


def _check(names: list[str], samples: int) -> None:
    if len(set(names)) < len(names):
        raise InputError("A key has both a range and a tolerance. Give it only one of them.")
    if len(names) < 2:
        raise InputError(
            "Sobol indices compare two keys or more. Name them with --vary or --tolerance."
        )
    # Each sample takes a run for each key, and two more.
    most = limits.MAX_RUNS // (len(names) + 2)
    if not 8 <= samples <= most or samples.bit_count() != 1:
        raise InputError(
            f"samples must be a power of two from 8 to {2 ** (most.bit_length() - 1):,} for Sobol "
            f"indices, such as 256, but got {samples}."
        )


def runs(dataset: xr.Dataset) -> list[Run]:
    return outcomes.runs_of(dataset)


def fields(dataset: xr.Dataset) -> dict[str, Any]:
    indices = {}
    for row in outcomes.setting_rows(dataset):
        key = row.pop("setting")
        indices[key] = row
    return {"failed_runs": outcomes.count_failed(dataset), "indices": indices}


def _with_interval(row: dict[str, Any], index: str) -> str:
    return f"{format_value(row[index], '.3f')} ± {format_value(row[f'{index}_interval'], '.3f')}"


def report(dataset: xr.Dataset) -> RenderableType:
    figure = dataset.attrs["measure"]
    rows = [
        [row["setting"], row["range"], *(_with_interval(row, index) for index in _INDICES)]
        for row in outcomes.setting_rows(dataset)
    ]
    title = f"Sobol indices of the {measure_name(figure)}, with 95% confidence intervals"
    notes = [f"From {dataset.sizes['run']:,} runs."]
    counted = _counted(dataset[figure].values)
    if floored := (counted == _FLOOR_DB).sum():
        notes.append(f"{floored:,} overflowed or fell below {_FLOOR_DB:g} dB, and count as that.")
    if dataset["total"].isnull().all():
        notes.append("They all count the same, so there is no variance to share.")
    else:
        notes.append(f"Their standard deviation is {counted.std():.2f} dB.")
        if max(dataset[f"{name}_interval"].max() for name in _INDICES) > _WIDE_INTERVAL:
            notes.append("The intervals are wide: four times the samples would halve them.")
    return stack(
        TextTable(["setting", "range", "first order", "total"], rows, title),
        "\n".join([" ".join(notes), *failures(dataset)]),
        design_note(dataset),
    )
