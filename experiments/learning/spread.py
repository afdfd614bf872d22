"""The model-free controller, at its defaults, on rigs that had no part in choosing them."""

from concurrent.futures import ThreadPoolExecutor

import pandas as pd

import jbeam
from experiments.learning import rigs
from experiments.pages import markdown
from jbeam.blocks.stages.base import Phase
from jbeam.execution.devices import workers
from jbeam.loop.loop import sampled_plant, with_length_as_value
from jbeam.loop.rollouts import respond

_SAMPLES = 48_000
_JUDGED = 8_000
_GROUPS = {
    "All": "channels > 0",
    "One channel": "channels == 1",
    "Two or three channels": "channels > 1",
    "One tone": "tones == 1",
    "Two or three tones": "tones > 1",
    "Damping under 1%": "damping < 0.01",
}

_respond = jbeam.jit(respond)


def _row(number: int) -> dict[str, float]:
    rig = rigs.draw(number)
    lengths = {"duration": _SAMPLES / rigs.RATE, "metrics.window": _JUDGED / rigs.RATE}
    loop = with_length_as_value(rig.scenario.set(lengths).build())
    free, run = (_respond(loop, sampled_plant(loop), controlled) for controlled in (False, True))
    assert run.verdict is not None
    row = {
        "channels": rig.channels,
        "tones": rig.tones,
        "damping": rig.damping,
        "decibels": float(free.window.decibels(rms=True) - run.window.decibels(rms=True)),
        # The machine's own start rings the modes too, which is not the controller's doing.
        "peak": float((run.peaks / free.peaks.clip(min=free.window.peak)).max()),
        "is_off": int(run.verdict.phase) != Phase.WATCHING,
    }
    print(number, row, flush=True)
    return row


def table(numbers: range = rigs.UNSEEN) -> str:
    """The spread of the attenuation over the rigs, and over those of each kind."""
    with ThreadPoolExecutor(workers()) as pool:
        found = pd.DataFrame(pool.map(_row, numbers))
    rows = []
    for name, condition in _GROUPS.items():
        own = found.query(condition)
        quantiles = [f"{x:z.1f}" for x in own["decibels"].quantile([0, 0.25, 0.5, 0.75, 1])]
        rows.append([name, len(own), own["is_off"].sum(), *quantiles, f"{own['peak'].max():.1f}"])
    headings = ["Rigs", "Count", "Off at the end", "Worst (dB)", "Lower quartile", "Median"]
    return markdown([*headings, "Upper quartile", "Best", "Highest peak (×)"], rows)
