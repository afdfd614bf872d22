"""RCAC and the harmonic controller on the active suspension, for docs/suspension.md.

For each level, CMA-ES tunes both on the benchmark's own figures. The better one is written to
`scenarios/regulation-1.toml` or `regulation-2.toml`.
"""

from typing import NamedTuple

import numpy as np
from cmaes import CMA

import jbeam
from experiments import public_models, regulation
from experiments.pages import markdown, save_figure, write_table
from experiments.regulation import LEVELS, RATE, Figures, Protocol
from jbeam.loop.loop import Loop
from jbeam.plots import style

# A search takes the protocol so many times for each setting that it moves.
_RUNS_A_SETTING = 25
# Its first steps change a setting by about this factor's logarithm.
_FIRST_STEP = 0.4
# It keeps each setting within this factor of its start.
_REACH = 30.0
# Settings are rounded to so many digits, so that the file holds exactly what was run.
_DIGITS = 3
# Margins count with this weight beside the shortfalls, so that they hardly ever buy one.
_MARGIN_WEIGHT = 0.1
# The search takes these keys as their distances from 1.
_NEAR_ONE = ("controller.forgetting", "target.decay")
# The figure shows the RMS over so many samples.
_AVERAGED = 40


class Aim(NamedTuple):
    """A row of a level's table. `way` is 1 if more is better, and −1 if less is."""

    label: str
    bound: float | None
    way: int
    digits: int


class Contender(NamedTuple):
    """The keys that stay as they are, and the start of those that the search moves."""

    design: dict[str, object]
    start: dict[str, float]


def _aims(level: int) -> list[Aim]:
    is_first = level == 1
    return [
        Aim("Least global attenuation, without 95 Hz (dB)", 32 if is_first else 30, 1, 1),
        Aim("Global attenuation with 95 Hz (dB)", 24 if is_first else 30, 1, 1),
        Aim("Least attenuation at a tone (dB)", 45 if is_first else 35, 1, 1),
        Aim("Largest amplification (dB)", 7.5 if is_first else 10, -1, 1),
        Aim("Largest transient ratio", 1.21, -1, 2),
        Aim("Largest energy after a step", 0.022 if is_first else None, -1, 4),
        Aim("Peak in the chirp", 0.008 if is_first else None, -1, 4),
    ]


def _worst(found: Figures) -> list[float]:
    """The figure of each `Aim`. The last steady test of a level is the one with 95 Hz."""
    return [
        *(found.overall[:-1].min(), found.overall[-1], found.at_tone.min()),
        *(found.amplification.max(), found.transient.max(), found.step_energy, found.chirp_peak),
    ]


def _loss(found: Figures, level: int) -> float:
    """The sum of the decibels by which aims are missed, less a reward for the rest."""
    margins, reward = [], 0.0
    for aim, figure in zip(_aims(level), _worst(found), strict=True):
        if aim.bound is None:
            reward += aim.way * np.log(figure)
        else:
            is_in_db = aim.label.endswith("(dB)")
            excess = figure - aim.bound if is_in_db else 20 * np.log10(figure / aim.bound)
            margins.append(aim.way * excess)
    # A narrow margin gains more from a decibel than a wide one does.
    reward += np.log1p(np.maximum(margins, 0)).sum()
    loss = -np.minimum(margins, 0).sum() - _MARGIN_WEIGHT * reward
    return float(loss) if np.isfinite(loss) else np.inf


def _contenders(level: int) -> dict[str, Contender]:
    harmonic = Contender(
        design={
            "controller.kind": "harmonic",
            "controller.frequency": [],
            "controller.most_tones": level,
            "controller.band": [45.0, 97.0],
            "controller.window": 256,
            "controller.probe": 0.0,
            "controller.calming": 1.0,
            "controller.equaliser_taps": 64 * level,
        },
        start={
            "controller.step_size": 0.05 / level,
            "controller.tracking": 0.3,
            "controller.equaliser_floor": 0.3,
        },
    )
    rcac = Contender(
        design={
            "controller.start": 0.0,
            "controller.order": 16 + 8 * level,
            "controller.model_taps": 512,
            "target.kind": "matched",
        },
        start={
            "filter.gain": 2.0,
            "target.decay": 0.995,
            "target.gain": 1.5,
            "controller.initial_covariance": 8.0,
            "controller.control_weight": 1e-3,
            "controller.forgetting": 0.999,
            "controller.variable_forgetting": 0.01,
            "controller.leakage": 0.01,
        },
    )
    return {"RCAC": rcac, "Harmonic": harmonic}


def _moved(start: dict[str, float], logarithms: np.ndarray) -> dict[str, float]:
    values = {}
    for (key, value), factor in zip(start.items(), np.exp(logarithms), strict=True):
        if key in _NEAR_ONE:
            values[key] = round(1 - float(f"{(1 - value) * factor:.{_DIGITS}g}"), 12)
        else:
            values[key] = float(f"{value * factor:.{_DIGITS}g}")
    return values


def _tuned(rig: jbeam.Scenario, contender: Contender, level: int) -> dict[str, object]:
    """All the keys of the best controller that the search has tried."""
    loop = rig.set(contender.design | contender.start).build()
    protocol = Protocol(loop, LEVELS[level])
    count = len(contender.start)
    bounds = np.log(_REACH) * np.tile([-1, 1], (count, 1))
    search = CMA(np.zeros(count), _FIRST_STEP, bounds, seed=0)

    def loss_at(point: np.ndarray) -> float:
        values = _moved(contender.start, point)
        changed = loop.set({key: np.asarray(value) for key, value in values.items()})
        return _loss(protocol.figures(changed), level)

    tried = [(np.zeros(count), loss_at(np.zeros(count)))]
    while len(tried) < _RUNS_A_SETTING * count:
        points = [search.ask() for _ in range(search.population_size)]
        generation = [(point, loss_at(point)) for point in points]
        tried += generation
        search.tell(generation)
    best, _ = min(tried, key=lambda trial: trial[1])
    return contender.design | _moved(contender.start, best)


def _write_scenario(level: int, values: dict[str, object]) -> None:
    """Replace the controller's tables, which are the last of the level's file."""
    tables: dict[str, list[str]] = {"controller": []}
    for key, value in values.items():
        table, name = key.split(".")
        tables.setdefault(table, []).append(f"{name} = {value!r}".replace("'", '"'))
    text = "\n".join("\n".join([f"[{table}]", *lines, ""]) for table, lines in tables.items())
    path = public_models.FOLDER / f"regulation-{level}.toml"
    rig, _, _ = path.read_text("utf-8").partition("[controller]")
    path.write_text(rig + text, encoding="utf-8")


def _table(level: int, found: dict[str, Figures]) -> str:
    rows = []
    for aim, *figures in zip(_aims(level), *map(_worst, found.values()), strict=True):
        wanted = "" if aim.bound is None else f"{'≥' if aim.way > 0 else '≤'} {aim.bound:g}"
        rows.append([aim.label, wanted, *(f"{figure:.{aim.digits}f}" for figure in figures)])
    return markdown([f"Level {level}", "Aim", *found], rows)


@style.styled()
def _draw(loops: dict[str, Loop]) -> None:
    """The steps and the chirp of level 1."""
    level = LEVELS[1]
    tests = {
        "Steps of 10 Hz around 75 Hz": regulation.jumping(level.centres[1], level.jump),
        "Chirps between 50 and 95 Hz": regulation.sweeping(level),
    }
    figure, panels = style.new_figure(1, 2, size=(8.5, 3.3), sharey=True)
    for axes, (title, hertz) in zip(panels, tests.items(), strict=True):
        forces = {"No control": regulation.force(loops["RCAC"], hertz, controlled=False)}
        forces |= {name: regulation.force(loop, hertz) for name, loop in loops.items()}
        for name, force in forces.items():
            rms = np.sqrt(np.mean(force.reshape(-1, _AVERAGED) ** 2, axis=1))
            time = (np.arange(len(rms)) + 0.5) * _AVERAGED / RATE
            axes.semilogy(time, rms, lw=1, label=name, color=None if name in loops else style.GREY)
        axes.set(title=title, xlabel="Time (s)")
    panels[0].set_ylabel("Residual force, RMS (V)")
    figure.legend(handles=panels[0].lines, loc="outside upper center", ncols=3)
    save_figure("suspension", figure)


def main() -> None:
    rig = public_models.scenario("suspension").set({"duration": regulation.DURATION})
    for level in LEVELS:
        tuned = {name: _tuned(rig, each, level) for name, each in _contenders(level).items()}
        loops = {name: rig.set(values).build() for name, values in tuned.items()}
        found = {name: Protocol(loop, LEVELS[level]).figures(loop) for name, loop in loops.items()}
        print(table := _table(level, found), tuned, sep="\n", flush=True)
        write_table(f"regulation-{level}", table)
        losses = {name: _loss(figures, level) for name, figures in found.items()}
        _write_scenario(level, tuned[min(losses, key=losses.__getitem__)])
        if level == 1:
            _draw(loops)


if __name__ == "__main__":
    main()
