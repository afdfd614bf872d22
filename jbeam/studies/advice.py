"""What `simulate` tells its user to try when the controller did no good."""

from collections.abc import Mapping
from typing import Any

from jbeam.blocks.stages.base import Phase
from jbeam.results.runs import Run
from jbeam.studies.options import WORTHWHILE_DB

# If the input is at its limit in more than this share of the samples, that is the likely cause.
_OFTEN_SATURATED = 0.2


def advice(run: Run, measure: str, scenario: Mapping[str, Any]) -> str:
    """Say what to try if the controller did no good, or why it did not last.

    Args:
        run: The simulation's figures.
        measure: What the run is judged by, such as "peak".
        scenario: The scenario's nested dictionaries. Its validated tables will not do, because a
            stored result must print even if its scenario holds a block written in Python, or
            names a file that is gone.

    Returns:
        Whole sentences, or no text if there is nothing to add.
    """
    attenuation = run["attenuation_db" if measure == "peak" else "rms_attenuation_db"]
    if run.get("sustained_reason") and run["status"] != "failed":
        return f"The sustained run failed because {run['sustained_reason']}."
    if run["status"] == "amplified" and attenuation >= WORTHWHILE_DB:
        return "The controller does not last: the sustained run is louder than without control."
    if run.get("phase") in (str(Phase.PROBING), str(Phase.DESIGNING)):
        return "The run ends while the controller is still learning. Lengthen duration."
    if run.get("off_reason"):  # The note on the supervisor already names its faults.
        return ""
    if not attenuation < WORTHWHILE_DB:  # A run that failed has no figure, and gives its reason.
        return ""
    if run["saturated_share"] > _OFTEN_SATURATED:
        outcome = (
            "The input is often at its limit. Either actuator.limit is too low for this "
            "disturbance, or the controller is unstable."
        )
    elif attenuation > -WORTHWHILE_DB:
        outcome = (
            "The controller had almost no effect. Its gain may be too low for this plant, or "
            "the run too short for it to adapt."
        )
    else:
        outcome = f"The controller made the vibration worse. {_why_worse(scenario)}"
    return (
        f"{outcome} `jbeam inspect` gives the most attenuation that this actuator can "
        "reach, and `jbeam tune` searches for settings that reach it."
    )


def _why_worse(scenario: Mapping[str, Any]) -> str:
    """Name the likely causes of amplification, among the keys that this controller uses."""
    controller = scenario["controller"]
    target_kind = scenario.get("target", {}).get("kind", "resonant")
    if controller["kind"] == "rcac" and target_kind == "learned":
        return "It may adapt too fast: lower target.covariance, or raise target.effort."
    if controller["kind"] == "rcac" and target_kind != "resonant":
        return (
            "Its target model may not suit this plant, or it may adapt too fast: lower "
            "controller.initial_covariance, or raise controller.control_weight."
        )
    if "sign" in controller and "delay" in controller:
        return "Its sign or delay may not suit this plant, or its gain may be too high."
    if "step_size" in controller:
        return "It may adapt too fast: lower controller.step_size."
    return "Its settings may not suit this plant."
