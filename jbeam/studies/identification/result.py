"""An identified model, how far to trust it, and its files."""

import io
import json
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tomli_w
import xarray as xr

from jbeam.errors import import_extra
from jbeam.models.fitting.choice import Outcome
from jbeam.models.fitting.modal import modes_of
from jbeam.models.realisation import System
from jbeam.results.result import Result
from jbeam.results.runs import rows_from_columns
from jbeam.results.tables import TextTable, format_value, stack
from jbeam.studies.identification.disturbance import Disturbance
from jbeam.studies.identification.measurement import Measurement

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from rich.console import RenderableType

# Saving writes the scenario to this file.
SCENARIO = "identified.toml"
# The scenario's matrices go to this file, which keeps the scenario short enough to edit.
_MODEL = "model.mat"
_PLANT_ARRAYS = ("a", "b", "c", "d", "b_disturbance", "d_disturbance")
_MODE_HEADINGS = ["mode", "frequency\n(Hz)", "±\n(95%)", "damping\nratio", "±\n(95%)"]
# The table lists at most this many modes.
_SHOWN_MODES = 30
# The dataset keeps this many of the samples on which the model was judged.
_KEPT_SAMPLES = 2000
# Each key of a mode's dictionary comes from this variable of the dataset.
_OF_MODES = {
    "frequency": "natural_frequency",
    "damping_ratio": "damping_ratio",
    "frequency_uncertainty": "frequency_uncertainty",
    "damping_uncertainty": "damping_uncertainty",
}
# A pole this near to 0 is a pure delay, and no mode.
_DELAY = 1e-8


class Identification(Result):
    """A model of the path from the actuators to the sensors, and a `scenario` to tune on it."""

    study = "identify"

    @property
    def modes(self) -> list[dict[str, float]]:
        """The undamped natural `frequency` in hertz, rising, and the `damping_ratio`.

        The true values lie within ± `frequency_uncertainty` and ± `damping_uncertainty` of them,
        with 95% confidence. A result that an earlier jbeam stored lacks those two.
        """
        data = self._dataset
        columns = {
            key: data[name].values.tolist() for key, name in _OF_MODES.items() if name in data
        }
        return rows_from_columns(columns)

    @property
    def fit_percent(self) -> float:
        """100 (1 − ‖y − ŷ‖ / ‖y − mean y‖) on unseen samples, averaged over the outputs.

        For a frequency response it is 100 (1 − ‖H − Ĥ‖ / ‖H‖), on the lines that were fitted.
        """
        return float(self._dataset["fit_percent"].mean())

    @property
    def tones(self) -> list[dict[str, Any]]:
        """Each tone's `frequency` in hertz and `amplitudes` at the sensors, in their units.

        `amplitude` and `coherence` are those at the sensor where the tone is strongest.
        """
        amplitudes = self._dataset["tone_amplitude"].values.tolist()
        columns = {
            "frequency": self._dataset["tone_frequency"].values.tolist(),
            "amplitude": [max(at_sensors) for at_sensors in amplitudes],
            "amplitudes": amplitudes,
            "coherence": self._dataset["tone_coherence"].values.tolist(),
        }
        return rows_from_columns(columns)

    @property
    def trusted(self) -> bool:
        """Whether the measurement passed every check. `warnings` gives the reasons if not."""
        return self._about["trusted"]

    @property
    def warnings(self) -> list[str]:
        """What was wrong or doubtful in the measurement, each with its remedy."""
        return self._about["warnings"]

    @property
    def matrices(self) -> System:
        """A, B, C and D at the record's sample time and in its units: y_k = C x_k + D u_k."""
        return System(*(self._dataset[name].values.copy() for name in "ABCD"))

    @property
    def runs(self) -> list[dict[str, Any]]:
        figures = {key: self._about[key] for key in ("order", "delay", "sample_time", "trusted")}
        return [{"values": {}, "fit_percent": self.fit_percent, **figures}]

    def to_control(self) -> Any:
        """The model as a discrete python-control system."""
        return import_extra("control", "control").ss(*self.matrices, self._about["sample_time"])

    def figures(self) -> "dict[str, Figure]":
        """The measured and fitted responses, the stabilisation diagram and the prediction."""
        from jbeam.plots import identification as plots

        figures = plots.response_figures(self._dataset)
        figures["stabilisation"] = plots.stabilisation_figure(self._dataset)
        if "time" in self._dataset:
            figures["prediction"] = plots.prediction_figure(self._dataset)
        return figures

    @property
    def _about(self) -> dict[str, Any]:
        return json.loads(self._dataset.attrs["about"])

    def __rich__(self) -> "RenderableType":
        about = self._about
        low, high = about["excited_band"]
        inputs = ", ".join(self._dataset["input"].values)
        return stack(
            self._fit_table(),
            self._modes_table() if self.modes else "",
            self._tones_table() if self.tones else "",
            f"The model from {inputs} has {about['order']} states and a delay of {about['delay']} "
            f"sample(s) of {about['sample_time']:g} s. The measurement covers {low:.3g} to "
            f"{high:.4g} Hz.",
            *about["notes"],
            "" if self.trusted else "Do not trust this model before you have read the warnings.",
        )

    def _fit_table(self) -> TextTable:
        data = self._dataset
        noise = [format_value(value, ".3g") for value in data["noise"].values]
        fits = [f"{value:.1f}" for value in data["fit_percent"].values]
        rows = list(zip(data["output"].values, fits, noise, strict=True))
        title = "Fit on unseen samples" if "time" in data else "Fit on the fitted lines"
        return TextTable(["output", "fit\n(%)", "noise\n(RMS)"], rows, title)

    def _modes_table(self) -> TextTable:
        modes = self.modes
        rows = [
            [
                number,
                format_value(mode["frequency"], "#.5g"),
                format_value(mode.get("frequency_uncertainty", np.nan), ".2g"),
                f"{mode['damping_ratio']:.4f}",
                format_value(mode.get("damping_uncertainty", np.nan), ".2g"),
            ]
            for number, mode in enumerate(modes[:_SHOWN_MODES], 1)
        ]
        title = "Modes" if len(rows) == len(modes) else f"The lowest {len(rows)} of {len(modes)}"
        return TextTable(_MODE_HEADINGS, rows, title)

    def _tones_table(self) -> TextTable:
        rows = [
            [f"{tone['frequency']:#.5g}", f"{tone['amplitude']:.4g}", f"{tone['coherence']:.3f}"]
            for tone in self.tones
        ]
        return TextTable(["tone\n(Hz)", "amplitude", "coherence"], rows, "Disturbance")

    def _json_fields(self) -> dict[str, Any]:
        data = self._dataset
        return {
            "modes": self.modes,
            "fit_percent": self.fit_percent,
            "tones": self.tones,
            "inputs": data["input"].values,
            "outputs": data["output"].values,
            "fit_percent_by_output": data["fit_percent"].values,
            "noise": data["noise"].values,
            **{name: value for name, value in self._about.items() if name != "files"},
        }

    def _inputs(self) -> list[str | Path]:
        return [*super()._inputs(), *self._about["files"]]

    def _text_files(self, folder: Path) -> dict[str, str | bytes]:
        from scipy.io import savemat

        tables = tomllib.loads(self.scenario.to_toml(folder))
        plant = tables["plant"]
        variables: dict[str, Any] = dict(zip("ABCD", self.matrices, strict=True))
        variables["Ts"] = self._about["sample_time"]
        if arrays := [key for key in _PLANT_ARRAYS if isinstance(plant.get(key), list)]:
            # The scenario's own matrices have the disturbance's path and may have a lower rate.
            own = {key: np.array(plant[key]) for key in arrays}
            variables["plant"] = own | {"Ts": tables["sample_time"]}
            plant |= {key: f"plant.{key}" for key in arrays} | {"file": _MODEL}
        file = io.BytesIO()
        savemat(file, variables)
        return {SCENARIO: tomli_w.dumps(tables), _MODEL: file.getvalue()}


def identification_dataset(
    data: Measurement,
    outcome: Outcome,
    shaking: Disturbance,
    coherence: np.ndarray,
    about: dict[str, Any],
) -> xr.Dataset:
    """Store a fit.

    Args:
        data: The measurement.
        outcome: Its fit.
        shaking: The disturbance.
        coherence: The measurement's coherence at each tone.
        about: Further fields of the JSON, and in "files" the files that were read.
    """
    model = outcome.model
    lines = outcome.spectra
    step = data.sample_time
    a, b, c, d = model.system()
    hertz = {"units": "Hz"}
    per_angle = 1 / (2 * np.pi * step)

    def listed(poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the frequencies in hertz, rising, and the damping ratios."""
        angles, ratios = modes_of(poles[np.abs(poles) > _DELAY])
        return np.sort(angles) * per_angle, ratios[np.argsort(angles)]

    def polar(name: str, dim: str, response: np.ndarray) -> dict[str, object]:
        dims = (dim, "output", "input")
        phase = np.degrees(np.angle(response))
        return {
            f"{name}_gain": (dims, abs(response)),
            f"{name}_phase": (dims, phase, {"units": "degrees"}),
        }

    frequency, damping = listed(model.poles)
    rising = np.argsort(model.modes()[0])[: len(frequency)]
    angle_widths, damping_widths = (widths[rising] for widths in outcome.spread.of_modes())
    # The fitted response is stored densely, and also around each peak and at each tone.
    peaks = frequency[:, None] * (1 + np.minimum(damping, 0.1)[:, None] * np.linspace(-3, 3, 13))
    dense = np.union1d(np.geomspace(lines.angles[0], lines.angles[-1], 1500), peaks / per_angle)
    dense = np.union1d(dense, shaking.frequency / per_angle)
    dense = dense[(dense >= lines.angles[0]) & (dense <= lines.angles[-1])]
    history = [listed(poles) for poles in outcome.history]
    # A complex pole stands for a conjugate pair, and so for two states.
    orders = [len(poles) + np.count_nonzero(poles.imag) for poles in outcome.history]
    noise = np.full(len(data.outputs), np.nan) if shaking.noise is None else shaking.noise
    variables = {
        "A": (("state", "from_state"), a),
        "B": (("state", "input"), b),
        "C": (("output", "state"), c),
        "D": (("output", "input"), d),
        "fit_percent": ("output", outcome.fit, {"units": "%"}),
        "noise": ("output", noise),
        "natural_frequency": ("mode", frequency, hertz),
        "damping_ratio": ("mode", damping, {"units": "1"}),
        "frequency_uncertainty": ("mode", angle_widths * per_angle, hertz),
        "damping_uncertainty": ("mode", damping_widths, {"units": "1"}),
        "tone_frequency": ("tone", shaking.frequency, hertz),
        "tone_amplitude": (("tone", "output"), np.abs(shaking.phasors)),
        "tone_coherence": ("tone", coherence, {"units": "1"}),
        **polar("measured", "frequency", lines.response),
        **polar("fitted", "fitted_frequency", model.response(np.exp(1j * dense))),
        "fitted_uncertainty": (
            ("fitted_frequency", "output", "input"),
            outcome.spread.of_response(np.exp(1j * dense)),
        ),
        "coherence": (("frequency", "output"), lines.coherence, {"units": "1"}),
        "pole_order": ("pole", np.repeat(orders, [len(found) for found, _ in history])),
        "pole_frequency": ("pole", np.concatenate([found for found, _ in history]), hertz),
        "pole_damping_ratio": ("pole", np.concatenate([found for _, found in history])),
        "input_unit": ("input", list(data.inputs.values())),
        "output_unit": ("output", list(data.outputs.values())),
    }
    coordinates = {
        "input": list(data.inputs),
        "output": list(data.outputs),
        "frequency": ("frequency", lines.angles * per_angle, hertz),
        "fitted_frequency": ("fitted_frequency", dense * per_angle, hertz),
    }
    if outcome.judged:
        coordinates["time"] = ("time", outcome.unseen[:_KEPT_SAMPLES] * step, {"units": "s"})
        for name, signals in zip(("measured", "predicted"), outcome.judged, strict=True):
            variables[name] = (("time", "output"), signals[:_KEPT_SAMPLES])
    about = {"order": model.order, "delay": model.delay, "sample_time": step, **about}
    return xr.Dataset(variables, coordinates, {"about": json.dumps(about)})
