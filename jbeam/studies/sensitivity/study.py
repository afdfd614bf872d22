"""`sensitivity`, which checks the options and hands them to an analysis, and its result."""

import inspect
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from rich.console import RenderableType

from jbeam import limits
from jbeam.compiler.precision import float64
from jbeam.errors import InputError, suggestion
from jbeam.execution.devices import runs_wide, use_device
from jbeam.execution.field import Sizes
from jbeam.execution.runs import warn_if_idle
from jbeam.execution.uncertainty import Uncertainty
from jbeam.results.formats import csv_pieces
from jbeam.results.result import Result
from jbeam.results.strict_json import strict_json
from jbeam.scenario.loading import ScenarioLike, load
from jbeam.studies.options import MAX_SEED, Progress, by_key, key_list, silent, whole_number
from jbeam.studies.sensitivity import events as event_analysis
from jbeam.studies.sensitivity import local, maps, margins, placement, sobol, tolerance
from jbeam.studies.sensitivity.outcomes import setting_rows
from jbeam.studies.sensitivity.ranges import OpenAxes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each module has four functions. `analyse` makes the dataset, and its keyword arguments are the
# options that the analysis takes. From that dataset, `runs` gives the runs, `fields` the JSON's
# other fields, and `report` the printed tables.
_ANALYSES: dict[str, ModuleType] = {
    "local": local,
    "map": maps,
    "margins": margins,
    "sobol": sobol,
    "tolerance": tolerance,
    "placement": placement,
    "events": event_analysis,
}


class SensitivityResult(Result):
    """One analysis. The dataset's attribute `analysis` names it."""

    study = "sensitivity"

    @property
    def runs(self) -> list[dict[str, Any]]:
        return self._analysis.runs(self._dataset)

    def figures(self) -> "dict[str, Figure]":
        from jbeam.plots.sensitivity import sensitivity_figures

        return sensitivity_figures(self._dataset)

    def __rich__(self) -> RenderableType:
        return self._analysis.report(self._dataset)

    @property
    def _analysis(self) -> ModuleType:
        return _ANALYSES[self._dataset.attrs["analysis"]]

    def _json_fields(self) -> dict[str, Any]:
        named = {name: self._dataset.attrs[name] for name in ("analysis", "measure")}
        return named | self._analysis.fields(self._dataset)

    def _text_files(self, folder: Path) -> dict[str, str]:
        if "setting" not in self._dataset.dims:
            return {}
        rows = strict_json(setting_rows(self._dataset))
        return {"settings.csv": b"".join(csv_pieces(list(rows[0]), rows)).decode()}


@float64()
def sensitivity(
    scenario: ScenarioLike,
    analysis: str | None = None,
    *,
    keys: str | Sequence[str] | None = None,
    vary: OpenAxes | None = None,
    tolerances: Uncertainty | None = None,
    curvature: bool = False,
    samples: int | None = None,
    budget: int | None = None,
    seed: int | None = None,
    device: str | None = None,
    progress: Progress = silent,
    events: Sizes | None = None,
) -> SensitivityResult:
    """How attenuation depends on the settings.

    A matched target and a virtual sensor keep their design when the plant changes, except in
    "placement". The result's `scenario` then holds that design.

    Args:
        scenario: A scenario, a built-in name or a TOML file.
        analysis: By default "map" with `vary`, "tolerance" with `tolerances`, "events" with
            `events`, and otherwise "local". Each takes the options in its brackets:

            - "local" (`keys`, `curvature`): the derivative in every continuous setting.
            - "map" (`keys`, `vary`): a curve or a map over one or two keys.
            - "margins" (`keys`): how far each setting can move, and the closed-loop poles.
            - "sobol" (`keys`, `vary`, `tolerances`, `samples`, `seed`): shares of the variance.
            - "tolerance" (`tolerances`, `samples`, `seed`): Monte Carlo over uncertain values.
            - "placement" (`vary`, `budget`, `seed`): the limit and a tuning at each position.
            - "events" (`events`): attenuation and burst in each event of a working day.
        keys: The settings to study, over ranges that jbeam chooses.
        vary: The values of each key, in the key's unit, or None for such a range.
        tolerances: The half-width of each uncertain key, as a share of its value: 0.05 is ±5%.
        curvature: Whether to add second derivatives.
        samples: The number of draws (500), or of Sobol's base samples (256).
        budget: The tuner's runs for each position.
        seed: Of the draws. By default the scenario's.
        device: "cpu", "gpu" or "auto", the default, which gives only large batches to a GPU.
        progress: Called with the work done and the work in all.
        events: For some events by name, another size, or None to drop the event.

    Returns:
        The analysis, with attenuation in decibels and derivatives in decibels per unit of the key.

    Example:
        >>> import jbeam
        >>> result = jbeam.sensitivity("displacement", vary={"controller.sign": [-1, 1]})
        >>> [run["status"] == "amplified" for run in result.runs]
        [False, True]
    """
    scenario = load(scenario)
    name = analysis or _implied_analysis(vary, tolerances, events)
    if not isinstance(name, str) or name not in _ANALYSES:
        raise InputError(f"There is no analysis {name!r}. {suggestion(str(name), _ANALYSES)}")
    options = {
        "keys": keys or None,
        "vary": vary or None,
        "tolerances": tolerances or None,
        "curvature": curvature or None,
        "samples": samples,
        "budget": budget,
        "seed": seed,
        "events": events or None,
    }
    given = {key: _checked(name, key, value) for key, value in options.items() if value is not None}
    named = [key for option in ("keys", "vary", "tolerances") for key in given.get(option, ())]
    varies_kind = any(key.endswith(".kind") for key in named)
    # A map's sweep gives this warning itself, and another kind may bring an idle key into use.
    if name != "map" and not varies_kind:
        warn_if_idle([scenario], named)
    with use_device(device):
        runs_wide(1)  # A missing device is refused before any work.
        scenario, dataset = _ANALYSES[name].analyse(scenario, progress, **given)
    return SensitivityResult.of(scenario, dataset.assign_attrs(analysis=name))


def _implied_analysis(
    vary: OpenAxes | None, tolerances: Uncertainty | None, events: Sizes | None
) -> str:
    if vary:
        return "map"
    if tolerances:
        return "tolerance"
    return "events" if events else "local"


def _checked(analysis: str, option: str, value: object) -> Any:
    """Refuse an option that the analysis does not take, or whose value is of the wrong form."""
    takers = [
        name
        for name, module in _ANALYSES.items()
        if option in inspect.signature(module.analyse).parameters
    ]
    if analysis not in takers:
        raise InputError(
            f"The {analysis} analysis takes no {option}. Drop that option, or choose the "
            f"analysis {' or '.join(takers)}."
        )
    match option:
        case "samples" | "budget":
            return whole_number(option, value, 1, limits.MAX_RUNS)
        case "seed":
            return whole_number(option, value, 0, MAX_SEED)
        case "keys":
            return key_list(option, value)
        case "vary" | "tolerances" | "events":
            return by_key(option, value)
    return value
