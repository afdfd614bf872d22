"""`jbeam show`."""

import json

from jbeam.cli.common import JsonOption, ScenarioArgument, SetOption, load_scenario, print_text


def show(
    scenario: ScenarioArgument, settings: SetOption = None, as_json: JsonOption = False
) -> None:
    """Print the complete scenario as TOML, to start your own from."""
    loaded = load_scenario(scenario, settings)
    if as_json:
        print_text(json.dumps({"scenario": loaded.to_dict(), "runs": []}, allow_nan=False))
    else:
        print_text(loaded.to_toml().rstrip())
