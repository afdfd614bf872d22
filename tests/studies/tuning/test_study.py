"""The paper's beam throughout, so that the tests share its compiled programs."""

import _thread
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from scipy import signal

import jbeam
from experiments.speed import numba_loop
from experiments.speed.beam import sample
from experiments.speed.numpy_peers import settings_of
from jbeam.cli import main
from jbeam.studies.tuning import dispatch
from tests.small_beam import CALM_VALUES, SMALL

BEAM = jbeam.load("displacement")
NODES = {"plant.actuator_node": [10, 16]}


def quick(scenario=BEAM, vary=None, **options):
    return jbeam.tune(scenario, vary, **{"budget": 30, "optimiser": None} | options)


@pytest.fixture(scope="module")
def tuned():
    return jbeam.tune(BEAM)


@pytest.mark.slow
def test_the_papers_beam_comes_close_to_its_limit(tuned):
    (run,) = tuned.runs
    assert run["before_db"] == pytest.approx(33.77, abs=0.05)
    assert 58 < run["validated_db"] <= run["long_db"]
    # The linear programme of tests/linear/test_limit.py leaves 68.95 dB for this beam.
    assert 58 < run["sustained_db"] < run["limit_db"] < 69
    assert {"screen", "gradient", "cma-es"} < set(tuned.to_xarray()["history_stage"].values.flat)


@pytest.mark.slow
def test_the_saved_scenario_gives_the_reported_figures(tuned):
    tuned.save("out")
    (run,), (simulated,) = tuned.runs, jbeam.simulate("out/tuned.toml").runs
    for name in ("attenuation_db", "sustained_db"):
        assert simulated[name] == pytest.approx(run[name], abs=0.01)
    reopened = jbeam.open_result("out")
    assert (reopened.runs, reopened.tuned, repr(reopened)) == (tuned.runs, tuned.tuned, repr(tuned))


@pytest.mark.slow
def test_an_independent_loop_confirms_the_result(tuned):
    scenario = tuned.tuned.to_dict()
    plant, settings = sample(scenario), settings_of(scenario)
    free, held = (
        numba_loop.peak(plant, each) for each in (settings._replace(start=10**6), settings)
    )
    assert 20 * np.log10(free / held) == pytest.approx(tuned.runs[0]["attenuation_db"], abs=0.05)


@pytest.mark.slow
def test_a_seed_repeats_the_search():
    first, again, other = (quick(seed=seed).runs for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.slow
def test_no_starting_guess_and_no_particular_units_are_needed():
    absurd = {"disturbance.amplitude": 1e5, "actuator.limit": 2.5e5, "filter.gain": 1e-9}
    scenario = BEAM.set(absurd | {"controller.sign": 1, "controller.delay": 20})
    # With a budget of 30, one seed in ten ends in a poor valley.
    (run,) = quick(scenario, budget=100).runs
    assert run["before_db"] < 1 and run["sustained_db"] > 55


@pytest.mark.slow
def test_good_settings_are_kept_if_nothing_beats_them(tuned):
    result = quick(tuned.tuned, bounds={"controller.control_weight": (1e3, 1e4)}, budget=10)
    (run,) = result.runs
    assert (run["values"], run["improved"], result.tuned) == ({}, False, tuned.tuned)
    assert run["sustained_db"] == run["before_db"]
    assert "Nothing that was tried beats" in repr(result)


@pytest.mark.slow
def test_only_free_settings_move_and_they_stay_in_bounds():
    bounds = {"controller.control_weight": (0.3, 0.6)}
    (run,) = quick(free=["controller.delay"], bounds=bounds).runs
    assert set(run["values"]) == {"controller.control_weight", "controller.delay"}
    assert 0.3 <= run["values"]["controller.control_weight"] <= 0.6
    assert run["sustained_db"] > run["before_db"] + 3


@pytest.mark.slow
def test_a_penalty_buys_less_effort():
    (plain,), (thrifty,) = quick().runs, quick(effort_penalty=1e3).runs
    assert thrifty["input_rms"] < 0.5 * plain["input_rms"]


@pytest.mark.slow
def test_a_loss_of_ones_own_is_minimised():
    (run,) = quick(loss=lambda run: (run.second_half_db - 12) ** 2, budget=60).runs
    assert run["sustained_db"] == pytest.approx(12, abs=1)


@pytest.mark.slow
def test_a_users_optimiser_gets_the_gradients():
    seen = []

    def update(gradient, state, position):
        jax.debug.callback(seen.append, gradient)
        return -0.01 * gradient, state

    quick(optimiser=optax.GradientTransformation(lambda position: (), update), budget=60)
    assert seen and all(0 < np.abs(gradient).max() < np.inf for gradient in seen)


@pytest.mark.slow
def test_a_grid_gets_a_setting_for_each_cell_wherever_it_runs():
    result = quick(vary=NODES)
    alone = quick(BEAM.set({"plant.actuator_node": 16})).runs[0]
    assert result.runs[1]["values"] == {"plant.actuator_node": 16} | alone["values"]
    with ThreadPoolExecutor(2) as pool:
        assert quick(vary=NODES, executor=pool).runs == result.runs
    result.save("out")
    assert jbeam.load("out/tuned-2.toml") == BEAM.set(result.runs[1]["values"])
    with pytest.raises(jbeam.InputError, match="its own settings"):
        _ = result.tuned


@pytest.mark.slow
def test_a_shared_setting_serves_every_cell():
    result = quick(vary=NODES, shared="worst")
    swept = jbeam.sweep(result.tuned, NODES).runs
    for run, again in zip(result.runs, swept, strict=True):
        assert run["attenuation_db"] == pytest.approx(again["attenuation_db"], abs=0.01)
    assert min(r["sustained_db"] for r in result.runs) > min(r["before_db"] for r in result.runs)


@pytest.mark.slow
def test_tolerances_report_the_worst_corner():
    result = quick(tolerances={"disturbance.frequency": 0.02})
    corners = {"disturbance.frequency": [19.6, 20, 20.4]}
    swept = jbeam.sweep(result.tuned.set({"duration": 40}), corners).to_xarray()["second_half_db"]
    assert result.runs[0]["worst_corner_db"] == pytest.approx(swept.min().item(), abs=0.01)


@pytest.mark.slow
def test_ctrl_c_keeps_the_best_so_far(monkeypatch, capsys):
    search, pressed = dispatch.search, threading.Lock()

    def interrupted(task, report, stop, *others):
        def press(spent):
            if spent > 20 and pressed.acquire(blocking=False):
                _thread.interrupt_main()
            if spent > 20:
                assert stop.wait(60)

        return search(task, press, stop, *others)

    monkeypatch.setattr(dispatch, "search", interrupted)
    monkeypatch.setattr(dispatch, "workers", lambda: 0)
    options = ["--vary", "plant.actuator_node=10,16", "--out", "out", "--json"]
    assert main(["tune", "displacement", *options]) == 130
    printed = json.loads(capsys.readouterr().out)
    first, second = printed["runs"]
    assert printed["interrupted"] and second["status"] == "skipped"
    assert first["sustained_db"] >= first["before_db"] > 30
    assert [path.name for path in Path("out").glob("tuned*")] == ["tuned-1.toml"]
    assert "skipped" in repr(jbeam.open_result("out"))


@pytest.mark.slow
def test_shared_may_stand_alone_on_the_command_line(capsys):
    options = ["--vary", "plant.actuator_node=10,16", "--budget", "10", "--optimiser", "none"]
    assert main(["tune", "--shared", "displacement", *options, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["shared"] == "mean"
    assert Path("results/tune/tuned.toml").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--free R_u", "control_weight"),
        ("--free plant.length", "Give it bounds"),
        ("--bounds controller.delay=5", "KEY=LOW:HIGH"),
        ("--bounds controller.delay=5:2", "must rise"),
        ("--bounds controller.pole_radius=0.5:2", "controller.pole_radius"),
        ("--bounds controller.delay=0:9 --vary controller.delay=1,2", "cannot be tuned too"),
        ("--bounds duration=10:20", "cannot be tuned"),
        ("--bounds seed=0:9", "cannot be tuned"),
        ("--set actuator.limit=-1,2 --bounds actuator.limit=1:3", "several numbers"),
        ("--tolerance plant.mass=5% --tolerance plant.mass=1%", "twice"),
        ("--budget 0", "budget"),
        ("--robust --max-overshoot 0.5", "max_overshoot"),
        ("--robust --tolerance stifness=1%", "Did you mean stiffness"),
        ("--fix order", "controller.order"),
        ("--set target.kind=matched --free controller.delay", "no effect"),
        ("--set disturbance.frequency=20,90 --bounds controller.frequency=30:60", "Widen"),
        ("--effort-penalty nan", "effort_penalty"),
        ("--optimiser adm", "Did you mean adam"),
        ("--shared=best", "shared"),
        ("--tolerance plant.mass=5", "plant.mass"),
        ("--vary plant.actuator_node=12,0", "plant.actuator_node"),
        ("--vary seed=1:20000:20000", "past the limit"),
    ],
)
def test_bad_options_are_refused(options, message, capsys):
    assert main(["tune", "displacement", *options.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "value"),
    [("loss", lambda run: run.effort), ("free", 3), ("bounds", ["a"]), ("tolerances", 0.05)],
)
def test_an_argument_of_the_wrong_kind_is_refused(name, value):
    with pytest.raises(jbeam.InputError, match=f"{name} must be"):
        quick(**{name: value})


@pytest.mark.slow
def test_a_tuning_that_varies_python_objects_is_saved():
    plants = [signal.lti([1.0], [1.0, 30.0, stiffness]) for stiffness in (6e3, 8e3)]
    result = jbeam.tune(SMALL, {"plant": plants}, free="filter.gain", budget=4, optimiser=None)
    result.save("out")
    for number, plant in enumerate(plants, 1):
        (mode,) = jbeam.inspect(f"out/tuned-{number}.toml").modes
        assert mode["frequency"] == pytest.approx(plant.den[-1] ** 0.5 / 2 / np.pi)
    assert len(jbeam.open_result("out").runs) == 2


@pytest.mark.slow
def test_bounds_on_the_frequency_keep_several_tones_apart():
    key = "controller.frequency"
    # These resonators amplify, so that a search has something to beat.
    detuned = {"disturbance.frequency": [10.0, 17.0], key: [5.0, 8.5], "controller.delay": 3}
    scenario = SMALL.set(CALM_VALUES | detuned)
    tuned = jbeam.tune(scenario, free=key, bounds={key: (8, 20)}, budget=12, optimiser=None).tuned
    low, high = tuned[key]
    assert low >= 8 and high <= 20 and high / low == pytest.approx(1.7, rel=1e-4)
