"""A measurement that no model explains, and the figure that shows where it fails."""

import io
import math
import os
from pathlib import Path

import numpy as np
import scipy.signal

from jbeam import writing
from jbeam.errors import InputError
from jbeam.models.fitting.choice import Outcome
from jbeam.studies.identification.measurement import Measurement

FIGURE = "coherence.png"
# The coherence of unrelated signals is about one over this number of averages.
_AVERAGES = 16


class RefusedFit(InputError):
    """No model explains the measurement. `draw` can still save its coherence, which needs none."""

    def __init__(self, message: str, data: Measurement, outcome: Outcome) -> None:
        super().__init__(message)
        self._data = data
        self._outcome = outcome

    def __reduce__(self) -> tuple[type[InputError], tuple[str]]:
        """Another process gets the message, and not the whole measurement."""
        return InputError, (str(self),)

    def draw(self, folder: Path, overwrite: bool) -> InputError:
        """Save the figure in that folder, and return an error that says where it is."""
        from jbeam.plots.identification import coherence_figure

        if os.path.lexists(folder / FIGURE) and not overwrite:
            return InputError(f"{self} Add --overwrite to draw {folder / FIGURE} again.")
        hertz, curves = self._coherence()
        image = io.BytesIO()
        coherence_figure(hertz, curves).savefig(image, format="png")
        with writing.claim(folder):
            writing.write_files(folder, {FIGURE: [image.getvalue()]})
        return InputError(f"{self} {folder / FIGURE} shows the coherence.")

    def _coherence(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Give frequencies in hertz, and the coherence of each path by its name."""
        data = self._data
        if data.frequency is not None:
            lines = self._outcome.spectra
            hertz = lines.angles / (2 * math.pi * data.sample_time)
            return hertz, dict(zip(data.outputs, lines.coherence.T, strict=True))
        # The segments overlap by half, so each can be twice as long.
        segment = max(2 * len(data.u) // _AVERAGES, 8)
        curves = {}
        for source, u in zip(data.inputs, data.u.T, strict=True):
            hertz, rows = scipy.signal.coherence(u, data.y.T, 1 / data.sample_time, nperseg=segment)
            for output, coherence in zip(data.outputs, rows, strict=True):
                curves[f"{source} to {output}"] = coherence
        return hertz, curves
