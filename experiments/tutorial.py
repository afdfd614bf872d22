"""The tutorial's table and the README's picture, from one robust tuning of the piezo beam."""

import numpy as np
from matplotlib.figure import Figure

import jbeam
from experiments.pages import markdown, save_figure, write_table
from jbeam.plots.style import BLACK, BLUE, GREY, new_figure, styled
from jbeam.studies.tuning import protocol

_SHOWN, _SPAN = 6.0, 0.1  # seconds: of the picture, and of each point of an envelope
_COLUMNS = {
    "Before (dB)": "before_db",
    "Tuned, exact model (dB)": "sustained_db",
    "Mean of the rigs (dB)": "rig_mean_db",
    "Worst rig (dB)": "rig_worst_db",
    "Largest overshoot": "rig_overshoot",
}


def _envelope(motion: np.ndarray) -> np.ndarray:
    return np.abs(motion).reshape(round(_SHOWN / _SPAN), -1).max(axis=1)


@styled()
def _picture(tuned: jbeam.Scenario) -> Figure:
    loop, rollout = tuned.build().lasting(_SHOWN), jbeam.jit(jbeam.rollout)
    amplitude = _envelope(np.asarray(rollout(loop, False).measurement))[-1]
    rigs = protocol.robust({}, None, tuned["seed"]).reporting.rigs
    loops = [rig.apply(tuned, loop, amplitude) for rig in rigs]
    figure, (left, right) = new_figure(1, 2, (8.0, 3.1), sharex=True)
    for controlled, colour, name in (False, GREY, "Without control"), (True, BLUE, "With control"):
        motions = [1e6 * np.ravel(rollout(rig, controlled).displacement) for rig in loops]
        time = np.linspace(0, _SHOWN, len(motions[0]), endpoint=False)
        left.plot(time, motions[0], color=colour, linewidth=0.6)
        envelopes = np.transpose([_envelope(motion) for motion in motions])
        middles = _SPAN * (np.arange(len(envelopes)) + 0.5)
        right.semilogy(middles, envelopes, color=colour, linewidth=0.8)[0].set_label(name)
    for axes, name in (left, None), (right, "Control starts"):
        axes.axvline(tuned["controller.start"], color=BLACK, linestyle="--", lw=0.9, label=name)
        axes.set(xlabel="Time (s)", xlim=(0, _SHOWN))
    left.set(ylabel="Tip displacement (µm)", title="One simulated, imperfect rig")
    right.set(ylabel="Peak displacement (µm)", title="Ten such rigs, which the tuner never saw")
    right.yaxis.set_major_formatter("{x:g}")
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def main() -> None:
    result = jbeam.tune("piezo-beam", robust=True)
    figures = [f"{result.runs[0][name]:.1f}" for name in _COLUMNS.values()]
    write_table("tutorial", markdown(["Scenario", *_COLUMNS], [["`beam.toml`", *figures]]))
    save_figure("demo", _picture(result.tuned))


if __name__ == "__main__":
    main()
