"""Monte Carlo over uncertain values: the spread of attenuation, and the chance of losing it."""

from typing import Any

import numpy as np
import xarray as xr
from rich.console import RenderableType

from jbeam.execution import uncertainty
from jbeam.execution.runs import design, evaluate_table
from jbeam.results.runs import Run
from jbeam.results.tables import TextTable, format_value, stack
from jbeam.scenario.scenario import Scenario, build
from jbeam.studies.options import Progress
from jbeam.studies.reporting import design_attribute, design_note, failures, measure, measure_name
from jbeam.studies.sensitivity import outcomes

_PERCENTILES = (0, 5, 25, 50, 75, 95, 100)
# The table calls these percentiles by a name.
_PERCENTILE_NAMES = {"0": "worst", "50": "median", "100": "best"}


def analyse(
    scenario: Scenario,
    progress: Progress,
    *,
    tolerances: uncertainty.Uncertainty | None = None,
    samples: int = 500,
    seed: int | None = None,
) -> outcomes.Outcome:
    """Run the controller on `samples` rigs, whose values are drawn evenly within tolerances."""
    from scipy.stats import binomtest

    widths = tolerances or uncertainty.default_uncertainty(scenario)
    seed = scenario["seed"] if seed is None else seed
    kept = design(scenario, widths)
    scenario, table = uncertainty.draw(scenario.set(kept), widths, samples, seed)
    loop = build(scenario)
    figure = measure(loop)
    centre = uncertainty.displace(scenario, widths, np.zeros((1, len(widths))))
    nominal = getattr(evaluate_table(scenario, centre), figure)[0]
    summary = evaluate_table(scenario, table, progress)
    dataset = outcomes.run_dataset(scenario, table, summary, loop.units)

    lost = outcomes.count_lost(dataset)
    interval = binomtest(lost, samples).proportion_ci(0.95)
    figures = {
        "tolerance": ("setting", list(widths.values()), {"units": "1"}),
        "nominal_db": ((), nominal, {"units": "dB"}),
        "percentile_db": ("percentile", _percentiles(getattr(summary, figure)), {"units": "dB"}),
        "amplification_chance": ((), lost / samples, {"units": "1"}),
        "amplification_interval": ("end", list(interval)),
    }
    dataset = (
        dataset.assign(figures)
        .assign_coords(setting=list(widths), percentile=list(_PERCENTILES))
        .assign_attrs(measure=figure, seed=seed, **design_attribute(kept))
    )
    return scenario, dataset


def _percentiles(attenuations: np.ndarray) -> np.ndarray:
    """A failed run ranks below all others, and a percentile that falls on one is NaN."""
    ranked = np.nan_to_num(attenuations, nan=-np.inf, neginf=-np.inf)
    percentiles = np.percentile(ranked, _PERCENTILES, method="inverted_cdf")
    return np.where(np.isinf(percentiles), np.nan, percentiles)


def runs(dataset: xr.Dataset) -> list[Run]:
    return outcomes.runs_of(dataset)


def fields(dataset: xr.Dataset) -> dict[str, Any]:
    return {
        "tolerances": _by_label(dataset["tolerance"]),
        "percentiles_db": _by_label(dataset["percentile_db"]),
        "nominal_db": dataset["nominal_db"].item(),
        "amplification_chance": dataset["amplification_chance"].item(),
        "amplification_interval": dataset["amplification_interval"].values.tolist(),
        "failed_runs": outcomes.count_failed(dataset),
    }


def _by_label(variable: xr.DataArray) -> dict[str, float]:
    (dimension,) = variable.dims
    labels = map(str, variable[dimension].values)
    return dict(zip(labels, variable.values.tolist(), strict=True))


def report(dataset: xr.Dataset) -> RenderableType:
    found = fields(dataset)
    cells = {"nominal": format_value(found["nominal_db"], ".2f")}
    for share, attenuation in found["percentiles_db"].items():
        cells[_PERCENTILE_NAMES.get(share, f"{share}%")] = format_value(attenuation, ".2f")
    title = (
        f"Percentiles of the {measure_name(dataset.attrs['measure'])} (dB) "
        f"over {dataset.sizes['run']:,} draws"
    )
    spread = TextTable(list(cells), [list(cells.values())], title)
    widths = [[key, outcomes.tolerance_text(width)] for key, width in found["tolerances"].items()]
    low, high = found["amplification_interval"]
    failed = found["failed_runs"]
    return stack(
        TextTable(["uncertain", "uniform within"], widths),
        spread,
        f"Chance of amplification: {found['amplification_chance']:.1%} "
        f"(95% confidence: {low:.1%} to {high:.1%}).",
        f"{failed:,} runs overflowed. They count as amplified, and rank lowest." if failed else "",
        "\n".join(failures(dataset)),
        design_note(dataset),
    )
