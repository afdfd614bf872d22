"""Records as real rigs give them: the model is right, or a message names the true cause."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from scipy import signal
from scipy.interpolate import make_interp_spline

import jbeam
from jbeam.models.fitting import choice, mishaps
from tests.command import command
from tests.studies.identification import rig
from tests.studies.identification.rig import COUNT, DRIVE, FORCE, HISS, RATE, TIME, moved, record

slow = pytest.mark.slow


def ringing_start():
    return record(y=record()["y"] + 3000 * moved(1.0 * (np.arange(COUNT + 9) == 0))[9:])


@pytest.mark.parametrize(
    ("make", "within"),
    [
        (lambda: record(y=moved(DRIVE + 0.1 * FORCE) + 0.01 * HISS), 0.1),
        (lambda: rig.under_feedback(DRIVE, 0.1 * FORCE, 0.4, 0), 0.2),
        (ringing_start, 0.02),
    ],
    ids=["ambient force", "feedback", "ringing start"],
)
def test_an_imperfect_record_gives_the_rig(make, within):
    found = jbeam.identify(make(), "u", "y")
    assert found.trusted
    rig.assert_is_the_rig(found, within)


def test_a_free_body_does_not_bend_the_modes():
    found = jbeam.identify(record(y=moved(DRIVE, 3e3) + 0.01 * HISS), "u", "y")
    rig.assert_is_the_rig(found, 0.05, 3e3)
    assert "rigid-body" in repr(found)


@slow
def test_feedback_within_a_row_is_not_taken_for_a_feedthrough():
    data = rig.under_feedback(DRIVE, FORCE * 0.6, 0.4, 0)
    found = rig.identify(data, "u", "y")
    assert not found.matrices.d.any()
    assert "Feedback ran during the record" in repr(found)


@pytest.mark.parametrize(
    ("drive", "rings"),
    [
        (moved(DRIVE), True),
        (np.tile(DRIVE[:128], 200), False),
        (signal.chirp(TIME, 1, TIME[-1], 200, "logarithmic"), False),
        (signal.lfilter(*signal.butter(4, 0.05), DRIVE), False),
    ],
    ids=["a structure's motion", "a periodic signal", "a sweep", "slow noise"],
)
def test_no_test_signal_is_taken_for_a_controllers_command(drive, rings):
    assert mishaps.is_ringing(drive) == rings


@slow
def test_a_long_latency_is_found():
    late = np.pad(moved(DRIVE), (600, 0))[:COUNT] + 0.01 * HISS
    found = jbeam.identify(record(y=late), "u", "y")
    assert (found.trusted, found.runs[0]["delay"], found.runs[0]["order"]) == (True, 600, 4)


def on_a_fast_clock():
    """The sensor is read 400 ppm too often. The drive is smooth, so a spline is exact enough."""
    drive = signal.resample_poly(DRIVE, 4, 5)
    steps = np.arange(len(drive))
    y = make_interp_spline(steps, moved(drive), 7)(steps * (1 - 4e-4))
    return {"time": steps / RATE, "u": drive, "y": y + 0.01 * HISS[: len(drive)]}


def with_value(name, row, value):
    return record(**{name: np.where(np.arange(COUNT) == row, value, record()[name])})


def one_sine():
    sine = np.sin(2 * np.pi * 40 * TIME)
    return record(u=sine, y=moved(sine) + 0.01 * HISS)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: with_value("y", 77, 9.9e37), r"y, row 78: 9.9E\+37 is an instrument's mark"),
        (lambda: with_value("u", 0, 4257), "u, row 1 holds 4257"),
        (lambda: record(u=-0.3 * moved(FORCE), y=moved(FORCE)), "[Ff]eedback"),
        (one_sine, "One sine excites too little"),
        (lambda: rig.under_feedback(0 * DRIVE, FORCE, 0.4, 0), "[Ff]eedback"),
        pytest.param(
            lambda: rig.under_feedback(0 * DRIVE, FORCE, 0.02, 1), "[Ff]eedback", marks=slow
        ),
        pytest.param(on_a_fast_clock, r"run [34]\d\d ppm apart", marks=slow),
        pytest.param(lambda: record(y=np.roll(moved(DRIVE), 1200)), r"about 120\d", marks=slow),
        pytest.param(lambda: record(u=moved(DRIVE), y=np.roll(DRIVE, -5)), "swapped", marks=slow),
    ],
)
def test_a_bad_record_is_blamed_on_its_true_cause(make, words):
    with pytest.raises((jbeam.InputError, jbeam.JbeamWarning), match=words) as caught:
        found = rig.identify(make(), "u", "y")
        assert not found.trusted
        raise jbeam.JbeamWarning(" ".join(found.warnings))
    assert "too weak" not in str(caught.value)


@slow
def test_a_refused_fit_draws_the_coherence():
    pd.DataFrame(record(y=HISS)).to_csv("useless.csv", index=False)
    outcome = command("identify", "useless.csv", "--input=u", "--output=y", "--out=model")
    assert outcome.status == 2
    assert "coherence.png shows the coherence" in outcome.err
    assert [file.read_bytes()[:4] for file in Path("model").glob("*.png")] == [b"\x89PNG"]


def test_a_fit_reports_its_progress_and_keeps_to_one_thread(monkeypatch):
    reports, threads, fit = [], [], choice.fit_record

    def watched(*arguments):
        libraries = threadpoolctl.threadpool_info()
        threads.extend(one["num_threads"] for one in libraries if one["user_api"] == "blas")
        return fit(*arguments)

    monkeypatch.setattr(choice, "fit_record", watched)
    short = {name: values[:600] for name, values in record().items()}
    with threadpoolctl.threadpool_limits(2, "blas"):
        jbeam.identify(short, "u", "y", progress=lambda *work: reports.append(work))
    assert set(threads) <= {1}
    assert len(reports) > 2 and reports == sorted(reports) and reports[-1] == (100, 100)


def bursts():
    """Short stretches of one run, each of which starts in mid-motion and has its own offset."""
    whole = record()
    spans = [slice(first, first + 300) for first in (2400, 200, 1700, 900)]
    return [
        {"time": TIME[:300], "u": DRIVE[span], "y": whole["y"][span] + offset}
        for offset, span in enumerate(spans)
    ]


def test_separate_files_give_one_model():
    names = [f"run{number}.csv" for number in range(4)]
    for name, burst in zip(names, bursts(), strict=True):
        unit, size = ("mm", 1000) if name == "run2.csv" else ("m", 1)
        columns = {"time": burst["time"], "u": burst["u"], f"y ({unit})": size * burst["y"]}
        pd.DataFrame(columns).to_csv(name, index=False)
    found = jbeam.identify(names, "u", "y")
    assert found.trusted and found.fit_percent > 99
    rig.assert_is_the_rig(found)


def test_records_at_different_rates_are_refused():
    first, second, *_ = bursts()
    with pytest.raises(jbeam.InputError, match=r"record 2 has a sample time of 0\.004"):
        jbeam.identify([first, second | {"time": 2 * second["time"]}], "u", "y")


@slow
def test_several_hits_give_one_model():
    hits = [np.convolve(np.arange(1000) == row, [0.5, 1, 0.3], "same") for row in (5, 30, 12)]
    noises = HISS.reshape(3, -1) * 1e-3
    records = [{"u": u, "y": moved(u) + noise} for u, noise in zip(hits, noises, strict=True)]
    rig.assert_is_the_rig(jbeam.identify(records, "u", "y", sample_time=1 / RATE))


def test_periods_and_realisations_give_one_model():
    u = np.tile(DRIVE[:750].reshape(3, 250), 4)
    y = moved(u) + 0.01 * HISS.reshape(3, -1)
    u, y = (x.reshape(3, 4, 250)[:, 2:].transpose(2, 0, 1) for x in (u, y))
    with pytest.raises(jbeam.InputError, match="--axes"):
        jbeam.identify({"u": u, "y": y}, "u", "y", sample_time=1 / RATE)
    axes = "samples,realisations,periods"
    rig.assert_is_the_rig(jbeam.identify({"t": TIME[:250], "u": u, "y": y}, "u", "y", axes=axes))
