"""What a scenario offers the tuner, gathered from its tables so that the tuner need know none."""

from collections.abc import Collection, Mapping

import numpy as np

from jbeam.errors import InputError
from jbeam.loop.loop import Loop
from jbeam.scenario import safeguards
from jbeam.scenario.control_tables import Redesign
from jbeam.scenario.scenario import Scenario, build, designed
from jbeam.settings import Setting

OFFERED = Setting("integer", 0, 0, tuned=True)
"""This stands for the declaration of a key whose values the controller itself offers."""

# A virtual sensor with a smaller share of the path's pulse response changes nothing but the work.
_NEGLIGIBLE = 1e-7


def declared(scenario: Scenario) -> dict[str, Setting]:
    """List the keys that can be tuned.

    Args:
        scenario: The scenario to tune.

    Returns:
        The declaration of each.
    """
    names = scenario.tables.controller.chosen_keys
    return scenario.settings() | {f"controller.{name}": OFFERED for name in names}


def ranges(scenario: Scenario, settings: Mapping[str, Setting]) -> dict[str, Setting]:
    """Fit the default ranges of some settings to a scenario.

    Args:
        scenario: The scenario to tune.
        settings: Their declarations, or a user's bounds, which stay as they are.

    Returns:
        The settings but for the `OFFERED` ones, each with the range to search.
    """
    tables = scenario.tables
    return {
        key: tables.controller.searched(key, setting, tables) if setting.tuned else setting
        for key, setting in settings.items()
        if setting != OFFERED
    }


def by_default(scenario: Scenario, shared: Collection[str] = ()) -> list[str]:
    """List the keys that are tuned unless the user names others.

    Args:
        scenario: The scenario to tune.
        shared: The varied keys for all of whose values one tuning must serve.

    Returns:
        Dotted keys.
    """
    tables = scenario.tables
    idle = tables.controller.idle_keys(tables)
    keeps_filter = tables.filter.has_formula and not tables.controller.scales_with_filter

    def is_tuned(key: str, setting: Setting) -> bool:
        if not setting.tuned or key in idle or (keeps_filter and key.startswith("filter.")):
            return False
        if setting == OFFERED or scenario[key] is not None:
            return True
        # An unset frequency follows the tone, and must go on doing so if it is to serve several.
        return setting.natural == "tone" and "disturbance.frequency" not in shared

    return [key for key, setting in declared(scenario).items() if is_tuned(key, setting)]


def check_effect(scenario: Scenario, key: str) -> None:
    """Refuse to tune a key that the scenario does not use."""
    tables = scenario.tables
    if key in tables.controller.idle_keys(tables) and key not in declared(scenario):
        raise InputError(f"{key} has no effect with this target.kind, so it cannot be tuned.")


def offered(scenario: Scenario, loop: Loop, gain: np.ndarray) -> dict[str, list[object]]:
    """Ask the controller for the values of its keys that have no range.

    Args:
        scenario: The scenario to tune.
        loop: Its loop.
        gain: The gain from the input to the measurement at the first tone.

    Returns:
        For each dotted key, any given value and then the controller's own.
    """
    values = {}
    # The error is minus the measurement.
    for name, options in loop.controller.discrete_choices(-gain).items():
        given = scenario[f"controller.{name}"]
        values[f"controller.{name}"] = [given, *options] if given else options
    return values


def unset_value(scenario: Scenario, key: str, setting: Setting, loop: Loop) -> object:
    """Choose a value for an unset key, so that the loop has an array for it.

    Args:
        scenario: The scenario to tune.
        key: The dotted key.
        setting: Its declaration.
        loop: The scenario's loop.

    Returns:
        What the key stands for while it is unset, or else the upper end of its range.
    """
    tones = loop.disturbance.tones()
    if setting.natural in ("tone", "given") and tones is not None:
        return np.asarray(tones).tolist()
    return scenario.tables.controller.unset_value(key, loop.controller) or setting.high


def redesign(scenario: Scenario, fixed: Collection[str], fade_within: float | None) -> Redesign:
    """Ask the controller for the design that a robust tuning starts from, and add the safeguards.

    Args:
        scenario: The scenario to tune.
        fixed: The dotted keys that must stay as they are. `target.kind` may be among them.
        fade_within: The seconds that a gentle start may take, or None if none is wanted.

    Returns:
        The design, with all that it takes from the plant written out.
    """
    tables = scenario.tables
    loop = build(scenario)
    design: Redesign = tables.controller.redesign(tables, loop, fixed, fade_within)
    stages = safeguards.stages(loop, fixed)
    values = design.values | stages
    if not values:
        return design
    adds_stage = any(scenario[key.partition(".")[0]] is None for key in stages)
    freed = design.freed
    if safeguards.AUTHORITY in stages:
        freed = (*freed, safeguards.AUTHORITY)
    return design._replace(
        values=_written_out(scenario, values), freed=freed, is_due=design.is_due or adds_stage
    )


def _written_out(scenario: Scenario, values: Mapping[str, object]) -> dict[str, object]:
    """The same keys, with numbers in the place of those that were left for the plant to give."""
    changed = designed(scenario.set(values))
    numbers = {key: changed[key] for key in values}
    virtual = numbers.get(safeguards.VIRTUAL_SENSOR)
    model = numbers.get("controller.model")
    if virtual and model and np.abs(virtual).max() < _NEGLIGIBLE * np.abs(model).max():
        del numbers[safeguards.VIRTUAL_SENSOR]
    return numbers


def check_key(scenario: Scenario, key: str) -> None:
    """Refuse an unknown key. That of the target's kind is known even where the table is missing."""
    if key != "target.kind":
        scenario[key]  # Looking up an unknown key raises the error.
