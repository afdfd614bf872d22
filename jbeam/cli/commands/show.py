"""`jbeam show`."""

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jbeam.cli import options
from jbeam.cli.loading import load_scenario
from jbeam.cli.output import print_text
from jbeam.errors import printable

if TYPE_CHECKING:
    from jbeam.scenario.scenario import Scenario


def show(
    scenario: options.ScenarioArgument,
    settings: options.SetOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Print the complete scenario as TOML, to start your own from.

    Save the output to a file, and edit it. Each value is followed by its unit.

    \b
    Example:
      jbeam show piezo-beam > beam.toml
    """
    loaded = load_scenario(scenario, settings)
    if as_json:
        print_text(json.dumps({"scenario": loaded.to_dict(), "runs": []}, allow_nan=False))
    else:
        print_text("\n".join(_annotated(loaded)).rstrip())


def _annotated(scenario: "Scenario") -> Iterator[str]:
    """Give the lines of the TOML, with comments on what someone who edits them must know."""
    from jbeam.results.labelled import unit_of

    yield "# Save this to a file and edit it. Then check it with: jbeam inspect FILE"
    table = ""
    units = scenario.tables.plant.units(True)
    idle = scenario.tables.controller.idle_keys(scenario.tables)
    for line in scenario.to_toml().split("\n"):
        if line.startswith("["):
            table = f"{line.strip('[]')}."
        key = table + line.partition(" = ")[0]
        holds_text = ' = "' in line
        remark = "" if holds_text else unit_of(scenario, key, units)
        if key in idle:
            remark = "has no effect with this controller and target model"
        if key == "sensor.anti_alias_order" and scenario["sensor.anti_alias_cutoff"] is None:
            remark = "has no effect without anti_alias_cutoff"
        if key == "plant.stiffness_scale" and scenario["plant.kind"] == "cantilever":
            remark = "1 for a real beam; the paper's tables need 3"
        # TOML lets some characters stand in its text that a terminal would obey.
        line = "".join(c if printable(c) == c else f"\\u{ord(c):04x}" for c in line)
        yield f"{line}  # {printable(' '.join(remark.split()))}" if remark else line
