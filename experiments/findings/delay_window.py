"""How wide is the window of working delays, and does the plant's phase at the tone predict it?"""

import itertools

import numpy as np

import jbeam
from experiments.pages import markdown, save_figure, write_table
from jbeam.compiler.precision import float64
from jbeam.linear import scales
from jbeam.plots import style
from jbeam.studies.published import published_cells

_DELAYS = np.arange(25)
_WEIGHTS = np.geomspace(0.1, 100, 7)
_WORKING_DB, _LEAST_LIMIT_DB = 15.0, 20.0


def _cell(scenario: jbeam.Scenario) -> tuple[np.ndarray, np.ndarray]:
    """For each delay: the best attenuation over R_u, and G_f's phase error in degrees."""
    vary = {"controller.delay": _DELAYS, "controller.control_weight": _WEIGHTS}
    swept = jbeam.sweep(scenario.set({"duration": 40.0}), vary).to_xarray()["second_half_db"]
    plant = scales.measure(scenario.build(), amplitude=1.0).gain.item()
    angle = 2 * np.pi * scenario["disturbance.frequency"] * scenario["sample_time"]
    q, radius = np.exp(1j * angle), scenario["controller.pole_radius"]
    resonator = q**2 - 2 * radius * np.cos(angle) * q + radius**2
    model = scenario["controller.sign"] * q**-_DELAYS / resonator
    # z is minus the measurement.
    return swept.max("controller.control_weight").values, np.angle(model / -plant, deg=True)


def _widest(works: np.ndarray) -> int:
    return max((len(list(run)) for ok, run in itertools.groupby(works) if ok), default=0)


@style.styled()
@float64()
def main() -> None:
    cells = [jbeam.load("displacement", cell.values) for cell in published_cells("displacement")]
    cells = [cell for cell in cells if jbeam.inspect(cell).runs[0]["limit_db"] > _LEAST_LIMIT_DB]
    attenuation, error = np.array([_cell(cell) for cell in cells]).transpose(1, 0, 2)
    tones = np.array([cell["disturbance.frequency"] for cell in cells])
    works, aligned = attenuation > _WORKING_DB, np.abs(error) < 90

    figure, axes = style.new_figure(size=(7.0, 3.6))
    delays = np.broadcast_to(_DELAYS, error.shape)
    dots = axes.scatter(error, np.maximum(attenuation, -10), 12, delays, cmap="viridis")
    axes.axvspan(-90, 90, color=style.GREY, alpha=0.15, lw=0)
    axes.set(xlabel="Phase of the target model minus the plant's, at the tone (°)")
    axes.set(ylabel="Sustained attenuation (dB), cut at −10", xticks=range(-180, 181, 45))
    figure.colorbar(dots, label="delay (samples)")
    save_figure("delay-window", figure)

    def row(label: str, chosen: np.ndarray) -> list[str]:
        widths = [_widest(each) for each in works[chosen]]
        ok, inside = works[chosen], aligned[chosen]
        counts = (f"{(ok & part).sum()} of {part.sum()}" for part in (inside, ~inside))
        return [label, f"{min(widths)} to {max(widths)}", *counts]

    rows = [row(f"{tone:g} Hz", tones == tone) for tone in np.unique(tones)]
    headings = ["Tone", "Widest window (delays)", "Work, within 90°", "Work, beyond 90°"]
    write_table("delay-window", markdown(headings, [*rows, row("All", tones > 0)]))


if __name__ == "__main__":
    main()
