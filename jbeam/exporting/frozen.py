"""The adapted controller as matrices, with the margins of the loop that it closes."""

import io
from typing import Any

import numpy as np
import xarray as xr

from jbeam.errors import InputError
from jbeam.loop.loop import Loop
from jbeam.loop.stages import reads_disturbance

# xarray wants two names for the two sides of a square matrix.
_MATRICES = {
    "A": ("next_state", "state"),
    "B": ("next_state", "frozen_input"),
    "C": ("actuator", "state"),
    "D": ("actuator", "frozen_input"),
}
_MARGINS = {
    "gain_rise_db": "dB",
    "gain_fall_db": "dB",
    "phase_deg": "deg",
    "delay": "s",
    "modulus": "1",
}


def frozen_dataset(loop: Loop) -> xr.Dataset:
    """Run a loop, and freeze its controller at the end.

    Args:
        loop: With concrete values.

    Returns:
        A, B, C and D. For feedback, also the slowest pole, and if that is stable the margins.
    """
    from jbeam.linear.poles import freeze  # These two bring much of SciPy, which takes a while.
    from jbeam.linear.stability import margins, sensitivities

    if isinstance(frozen := freeze(loop), str):
        raise InputError(f"The controller cannot be frozen: {frozen} Leave out --frozen.")
    reads = "measurement and disturbance" if reads_disturbance(loop) else "measurement"
    reads = "disturbance" if loop.controller.is_feedforward else reads
    matrices = zip(_MATRICES.values(), frozen.controller, strict=True)
    data = xr.Dataset(dict(zip(_MATRICES, matrices, strict=True)), attrs={"frozen_input": reads})
    if loop.controller.is_feedforward:
        return data
    system, poles = frozen.closed()
    data["pole_radius"] = np.abs(poles).max(initial=0)
    if data["pole_radius"] >= 1:
        return data
    angles, functions = sensitivities(system)
    found = [margins(angles, function, loop.sample_time) for function in functions]
    for name, unit in _MARGINS.items():
        data[f"{name}_margin"] = (
            "actuator",
            [getattr(one, name) for one in found],
            {"units": unit},
        )
    data["sensitivity"] = (("actuator", "frequency"), np.abs([at(angles) for at in functions]))
    hertz = angles / (2 * np.pi * loop.sample_time)
    return data.assign_coords(frequency=("frequency", hertz, {"units": "Hz"}))


def frozen_figures(data: xr.Dataset) -> dict[str, Any]:
    """Sum up a frozen controller.

    Args:
        data: From `frozen_dataset`.

    Returns:
        What is known of the frozen loop, as plain values.
    """
    figures = {"input": data.attrs["frozen_input"], "states": data.sizes["state"]}
    if "pole_radius" in data:
        radius = data["pole_radius"].item()
        figures |= {"stable": radius < 1, "pole_radius": radius}
    if "sensitivity" in data:
        figures["margins"] = {name: data[f"{name}_margin"].values for name in _MARGINS}
    return figures


def mat_file(data: xr.Dataset) -> bytes:
    """Write a frozen controller for MATLAB.

    Args:
        data: An export's dataset, which holds `frozen_dataset`.

    Returns:
        The bytes of a MAT file with the matrices, the sample time and the figures.
    """
    from scipy.io import savemat

    file, matrices = io.BytesIO(), {name: data[name].values for name in _MATRICES}
    savemat(file, matrices | {"Ts": data.attrs["sample_time"]} | frozen_figures(data))
    return file.getvalue()
