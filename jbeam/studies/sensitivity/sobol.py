"""Sobol indices: each key's share of the variance of attenuation when all keys move at once."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from rich.console import RenderableType

from jbeam import limits
from jbeam.errors import InputError, import_extra
from jbeam.execution import uncertainty
from jbeam.execution.grid import Grid
from jbeam.execution.runs import design, groups, kept_design
from jbeam.execution.scheduling import run_chunks
from jbeam.results.tables import TextTable, format_value, stack
from jbeam.scenario.scenario import Scenario, build
from jbeam.studies.options import Progress
from jbeam.studies.sensitivity import outcomes
from jbeam.studies.sensitivity.handles import Handles, OpenAxes, open_axes, with_defaults
from jbeam.studies.sweep_result import design_note, failures, measure

_LEVELS = 129  # of a default range
_INDICES = {"first_order": "S1", "total": "ST"}
_CONSTANT_DB = 1e-9
_FLOOR_DB = -40.0  # An unstable run may amplify by thousands, and swamp all other variance.
_MOST_LISTED = 3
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
    if not (keys or vary or tolerances):
        keys = [
            handle.key
            for handle in Handles(scenario).all
            if handle.setting.tuned and handle.setting.scale != "sign"
        ]
    widths = dict(tolerances or {})
    axes = with_defaults(scenario, open_axes(keys, vary), _LEVELS)
    names = [*axes, *widths]
    _check(names, samples)
    # A tolerance on a part of the design needs that part's numbers.
    own = {key: value for key, value in design(scenario, widths).items() if key in widths}
    scenario = uncertainty.nominal(scenario.set(own), widths)
    loop = build(scenario)
    figure, table, chunks, summaries = measure(loop), dict[str, Any](), list[Any](), []

    def attenuation(points: np.ndarray) -> np.ndarray:
        for (key, values), column in zip(axes.items(), points.T, strict=False):
            table.update(Grid({key: values}).take((column * len(values)).astype(int)))
        table.update(uncertainty.displace(scenario, widths, 2 * points[:, len(axes) :] - 1))
        chunks.extend(groups(scenario, table, widths))
        summaries.append(run_chunks(chunks, len(points), progress))
        return np.fmax(getattr(summaries[0], figure), _FLOOR_DB)  # A failed run's NaN too.

    seed = scenario["seed"] if seed is None else seed
    found = indices(attenuation, len(names), samples, seed)
    ranges = [*map(_describe, axes.values()), *(f"±{100 * width:g}%" for width in widths.values())]
    dataset = outcomes.run_dataset(scenario, table, summaries[0], loop.units).assign(
        {name: ("setting", values, {"units": "1"}) for name, values in found.items()}
        | {"range": ("setting", ranges)}
    )
    kept = kept_design(scenario, names, chunks, widths)
    dataset = dataset.assign_coords(setting=names).assign_attrs(
        measure=figure, seed=seed, kept_design=" and ".join(kept)
    )
    return scenario.set(kept), dataset.isel(setting=np.argsort(-found["total"], kind="stable"))


def _describe(values: list[Any]) -> str:
    texts = [format_value(value, ".3g") for value in values]
    return ", ".join(texts) if len(texts) <= _MOST_LISTED else f"{texts[0]} to {texts[-1]}"


def _check(names: list[str], samples: int) -> None:
    if len(set(names)) < len(names):
        raise InputError("A key has both a range and a tolerance. Give it only one of them.")
    if len(names) < 2:
        raise InputError(
            "Sobol indices compare two keys or more. Name them with --vary or --tolerance."
        )
    most = limits.MAX_RUNS // (len(names) + 2)
    if not 8 <= samples <= most or samples.bit_count() != 1:
        raise InputError(
            f"samples must be a power of two from 8 to {2 ** (most.bit_length() - 1):,} for Sobol "
            f"indices, such as 256, but got {samples}."
        )


def indices(
    function: Callable[[np.ndarray], np.ndarray], inputs: int, samples: int, seed: int
) -> dict[str, np.ndarray]:
    """The indices of a function of rows in the unit cube, and their 95% half-widths."""
    problem = {
        "num_vars": inputs,
        "names": list(map(str, range(inputs))),
        "bounds": [[0, 1]] * inputs,
    }
    sampler = import_extra("SALib.sample.sobol", "sobol")
    analyser = import_extra("SALib.analyze.sobol", "sobol")
    # SALib takes a seed of 0 for no seed, and a generator for itself.
    options = {"calc_second_order": False, "seed": np.random.default_rng(seed)}
    values = np.array(function(sampler.sample(problem, samples, **options)), float)
    found = analyser.analyze(problem, values, **options) if np.ptp(values) > _CONSTANT_DB else None
    return {
        name + suffix: np.full(inputs, np.nan) if found is None else found[symbol + ending]
        for name, symbol in _INDICES.items()
        for suffix, ending in (("", ""), ("_interval", "_conf"))
    }


runs = outcomes.runs_of


def fields(dataset: xr.Dataset) -> dict[str, Any]:
    return {
        "failed_runs": int((dataset["status"] == "failed").sum()),
        "indices": {row.pop("setting"): row for row in outcomes.setting_rows(dataset)},
    }


def report(dataset: xr.Dataset) -> RenderableType:
    found, figure = fields(dataset), dataset.attrs["measure"]
    rows = [
        [key, row["range"]]
        + [
            f"{format_value(row[name], '.3f')} ± {format_value(row[f'{name}_interval'], '.3f')}"
            for name in _INDICES
        ]
        for key, row in found["indices"].items()
    ]
    title = f"Sobol indices of the {outcomes.measure_name(figure)}, with 95% confidence intervals"
    notes = [f"From {dataset.sizes['run']:,} runs."]
    counted = np.fmax(dataset[figure].values, _FLOOR_DB)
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
