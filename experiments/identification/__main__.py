"""The tables and the figure of docs/identify.md, and the records that the package ships."""

import os
import tempfile
from pathlib import Path

import numpy as np
import scipy.signal

import jbeam
from experiments import public_models
from experiments.firmware import closed_loop
from experiments.identification import drawn, public, rigs
from experiments.identification.example import write_example
from experiments.pages import markdown, save_figure, write_table
from experiments.speed.measuring import hardware, run_process

_DRIFTS = (1.0, 0.98, 1.02)
_ROWS = (100_000, 1_000_000)


def _public_records(folder: Path) -> None:
    rows = []
    for name, record in public.RECORDS.items():
        found = record.identify(folder)
        error = f"{100 * record.mode_error(found):.2f}" if record.modes else "-"
        fits = f"{found.fit_percent:.1f}", record.best_fit
        rows.append([name, found.runs[0]["order"], *fits, error, "yes" if found.trusted else "no"])
    headings = ["Record", "States", "Fit (%)", "Reference fit (%)", "Largest mode error (%)"]
    write_table("public-records", markdown([*headings, "Trusted"], rows))


def _drawn_rigs() -> None:
    verdicts = [drawn.verdict(seed) for seed in drawn.FROZEN]
    groups = {
        "Without feedback": [one for one in verdicts if not one.has_feedback],
        "With feedback": [one for one in verdicts if one.has_feedback],
        "All": verdicts,
    }
    rows = []
    for name, group in groups.items():
        trusted = [one for one in group if one.trusted]
        counts = len(group), len(trusted), sum(not one.is_right for one in trusted)
        worst = (
            f"{max(one.db for one in trusted):.1f} dB, {max(one.degrees for one in trusted):.0f}°"
        )
        inside = (
            np.concatenate([getattr(one, f"{what}_is_inside") for one in group])
            for what in ("frequency", "damping", "response")
        )
        rows.append([name, *counts, worst, *(f"{100 * each.mean():.0f}" for each in inside)])
    headings = ["Rigs", "Drawn", "Trusted", "Trusted but wrong", "Worst trusted"]
    headings += [f"{what} inside (%)" for what in ("Frequency", "Damping", "Response")]
    write_table("drawn-rigs", markdown(headings, rows))


def _from_records_to_c() -> None:
    chosen, rows = dict(rigs.OWN), []
    if (public_models.folder() / "model_sec.mat").exists():
        for tone in (55, 75):
            chosen[f"Active suspension, {tone} Hz"] = rigs.suspension(public_models.folder(), tone)
    for name, rig in chosen.items():
        with tempfile.TemporaryDirectory() as scratch:
            found, tuned = rigs.to_firmware(rig, Path(scratch))
            program = closed_loop.compiled(Path(scratch, "firmware"))
            figures = [rigs.attenuation(rig, program, factor) for factor in _DRIFTS]
        figures = [found["fit_percent"], tuned["runs"][0]["rig_mean_db"], *figures]
        rows.append([name, *(f"{figure:.1f}" for figure in figures)])
        print(*rows[-1], flush=True)
    headings = ["Rig", "Fit (%)", "Predicted (dB)", "No drift", "Modes 2% lower", "2% higher"]
    write_table("identified-rigs", markdown(headings, rows))


def _long_records() -> None:
    rig, rows = rigs.OWN["Five modes, two tones, noisy"], []
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "long.csv")
        for count in _ROWS:
            drive = np.random.default_rng(0).standard_normal(count)
            moved = scipy.signal.lfilter(*rig.paths(1.0)[0], drive) + rig.hiss(count, 1)
            columns = np.transpose([np.arange(count) / rig.rate, drive, moved])
            np.savetxt(file, columns, "%.9g", ",", header="time,u,y", comments="")
            command = ["jbeam", "identify", str(file), "--input=u", "--output=y", "--out=model"]
            usage = run_process(command, Path(scratch, "cache"))
            rows.append([f"{count:,}", f"{usage.seconds:.0f}", f"{usage.megabytes:.0f}"])
    table = markdown(["Rows of a CSV file", "Whole command (s)", "Peak memory (MB)"], rows)
    write_table("long-records", table, f"Measured on: {hardware()}")


def main() -> None:
    write_example()
    found = jbeam.identify("simulated-rig", "drive", "sensor", disturbance="simulated-rig-idle")
    save_figure("identified", next(iter(found.figures().values())))
    if folder := os.environ.get("JBEAM_PUBLIC_RECORDS"):
        _public_records(Path(folder))
    _drawn_rigs()
    _long_records()
    _from_records_to_c()


if __name__ == "__main__":
    main()
