"""What sweeps and sensitivity analyses record and say about their runs."""

from collections.abc import Iterable

import xarray as xr

from jbeam.loop.loop import Loop
from jbeam.results.tables import failure_notes


def measure(loop: Loop) -> str:
    """Name the figure of a `Summary` that the loop is judged by: the peak's or the RMS's."""
    return "rms_attenuation_db" if loop.judges_rms else "attenuation_db"


def measure_name(figure: str) -> str:
    """Put a `measure` into words."""
    return "RMS attenuation" if figure.startswith("rms") else "peak attenuation"


def failures(dataset: xr.Dataset) -> list[str]:
    """Write a line for each reason that the dataset's runs failed for."""
    if "reason" not in dataset:
        return []
    reasons = dataset["reason"].values
    return failure_notes(reasons[reasons != ""].tolist())


def design_attribute(keys: Iterable[str]) -> dict[str, str]:
    """Record the keys of the design that all runs kept, for `design_note` to read."""
    return {"kept_design": " and ".join(keys)}


def design_note(dataset: xr.Dataset) -> str:
    """Say that the runs kept the design of the scenario as given, if they did."""
    kept = dataset.attrs.get("kept_design")
    if not kept:
        return ""
    return (
        f"The controller is not designed anew as the rig changes: every run has the {kept} of "
        "the scenario as given."
    )
