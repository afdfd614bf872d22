"""`jbeam simulate`."""

from jbeam.cli import options
from jbeam.cli.loading import load_scenario
from jbeam.cli.output import Output, print_text, suggest
from jbeam.cli.progress import progress_bar


def simulate(
    scenario: options.ScenarioArgument,
    settings: options.SetOption = None,
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Run a scenario once, with and without control, and save its traces and figures.

    \b
    Example:
      jbeam simulate displacement --set controller.control_weight=0.5
    """
    loaded = load_scenario(scenario, settings)
    output = Output(out, overwrite, as_json, default="simulate")
    with progress_bar("Simulating"):
        from jbeam.studies import simulation

        run = simulation.simulate if output.saves else simulation.simulate_to_json
        result = run(loaded)
    if isinstance(result, str):
        print_text(result)
        return
    output.deliver(result)
    # A robust tuning leaves both a model of the path and a ramp in its scenario.
    is_tuned = getattr(loaded.tables.controller, "model", None) and loaded["actuator.ramp"]
    if is_tuned:
        suggest("see what matters most", "sensitivity", scenario, settings=settings)
    else:
        purpose = "search for settings that also work on an imperfect rig"
        suggest(purpose, "tune", scenario, "--robust", settings=settings)
