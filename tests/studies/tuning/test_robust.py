"""Robust tuning of the paper's beam, judged on rigs that the tests build from scenario keys."""

from unittest.mock import Mock

import numpy as np
import pytest

import jbeam
from experiments import drawn
from jbeam.compiler.precision import float64
from jbeam.execution import devices, gathering
from jbeam.scenario import tunable
from jbeam.scenario.scenario import designed
from jbeam.studies.tuning import dispatch
from jbeam.studies.tuning.task import pose

BEAM = jbeam.load("displacement", {"disturbance.frequency": 40.0})
NODES = {"plant.actuator_node": [12, 14]}  # At node 14 the actuator saturates.


@pytest.fixture(scope="module")
def tuned():
    return jbeam.tune(BEAM, NODES, robust=True, budget=40)


@pytest.fixture
def posed(monkeypatch):
    """The problem that `tune` would search."""

    def task_of(scenario, **options):
        def stop(task, *_):
            raise LookupError(task)

        monkeypatch.setattr(dispatch, "search", stop)
        with pytest.raises(LookupError) as caught:
            jbeam.tune(scenario, robust=True, **options)
        return caught.value.args[0]

    return task_of


def on_rigs(scenario, duration):
    # 0.1% of the uncontrolled amplitude at 40 Hz, which the paper gives as 1.3 mm.
    noisy = {"sensor.noise": 1.3e-6, "metrics.measure": "peak", "duration": duration, "seed": 7}
    rigs = {
        "plant.youngs_modulus": 69e9 * np.array([0.96, 1.0, 1.04]),
        "disturbance.frequency": [39.7, 40.3],
        "sensor.gain": [0.93, 1.07],
    }
    return jbeam.sweep(scenario.set(noisy), rigs).to_xarray()


@pytest.mark.slow
def test_the_reported_figures_hold_on_other_rigs_for_ten_times_as_long(tuned):
    tuned.save("out")
    for number, run in enumerate(tuned.runs, 1):
        found = on_rigs(jbeam.load(f"out/tuned-{number}.toml"), 120.0)
        assert found["second_half_db"].mean() == pytest.approx(run["rig_mean_db"], abs=2)
        assert found["second_half_db"].min() > (40, 0)[number - 1]
        assert found["overshoot"].max() < 2
    assert repr(jbeam.open_result("out")) == repr(tuned)


@pytest.mark.slow
def test_gradients_do_most_of_the_work_and_raise_the_score():
    # In most cells the best start is too near the optimum to show a gain.
    cell = {"disturbance.frequency": 80.0, "plant.actuator_node": 10}
    tuned = jbeam.tune(BEAM.set(cell), robust=True)
    data = tuned.to_xarray().isel(search=0)
    stage, loss = data["history_stage"].values, data["history_loss"].values
    assert "cma-es" not in stage and tuned.runs[0]["gradient_share"] > 0.7
    assert loss[stage == "gradient"].min() < loss[stage == "promote"].min() - 2


@pytest.mark.slow
def test_the_tuned_scenario_keeps_the_model_that_it_was_designed_on(tuned):
    scenario = BEAM.set(tuned.runs[0]["values"])
    stiffer = scenario.set({"plant.youngs_modulus": 80e9})
    redesigned = designed(stiffer.set({"controller.model": None}))
    assert designed(stiffer)["controller.model"] == scenario["controller.model"]
    assert redesigned["controller.model"] != scenario["controller.model"]


@pytest.mark.slow
def test_where_nothing_is_safe_the_controller_does_nothing():
    # With so fast a start, every setting overshoots.
    bounds = {"controller.initial_covariance": (1e7, 1e8), "controller.control_weight": (0, 1e-12)}
    scenario = BEAM.set({"plant.actuator_node": 14, "controller.sign": 1})
    result = jbeam.tune(scenario, robust=True, bounds=bounds, max_overshoot=1.01, budget=3)
    (run,) = result.runs
    assert run["does_nothing"] and "does nothing" in " ".join(repr(result).split())
    assert (run["input_rms"] < 1e-100, run["rig_worst_db"]) == (True, pytest.approx(0, abs=1e-6))
    assert not jbeam.simulate(result.tuned).to_xarray()["input"].any()


@pytest.mark.slow
@float64()
def test_the_gradient_in_settings_and_arrays_matches_central_differences(posed, tuned):
    keys = ["controller.initial_coefficients", "target.decay", "virtual_sensor.coefficients"]
    scenario = BEAM.set(tuned.runs[0]["values"])
    task = posed(
        scenario, free=keys, loss=lambda run: -run.rms_attenuation_db, max_overshoot=np.inf
    )
    problem = pose(task._replace(protocol=task.protocol._replace(worst_share=0.0)))
    rigs = task.protocol.searched
    start = problem.space.nearest(scenario)
    assert start.position.shape == (1, 43)
    decay = problem.space.settings(start).columns["target.decay"]
    assert decay == pytest.approx(scenario["target.decay"])
    steps = 1e-3 * np.random.default_rng(0).standard_normal((4, 43))
    above, below = (
        problem.attempt(start.moved(start.position + s), rigs, "").loss for s in (steps, -steps)
    )
    (slopes,) = problem.differentiate(start, rigs, [range(len(rigs.rigs))])
    np.testing.assert_allclose(
        steps @ slopes.weighted(slopes.gradients), (above - below) / 2, rtol=0.05
    )


def test_fixed_keys_stay_and_a_rich_plant_is_offered_a_higher_order(posed):
    fast = BEAM.set({"sample_time": 4e-4})  # Half a period of the tone is 31 samples.
    assert posed(fast).design.sizes == {"controller.order": [20, 40]}
    task = posed(fast, fixed=["controller.order", "target.kind"])
    assert not task.design.sizes and "target.kind" not in task.design.values
    assert "controller.delay" in task.settings


@pytest.mark.parametrize(("order", "offered"), [(20, [10]), (8, [8]), (40, [40])])
def test_two_sensors_need_half_the_lags_of_one(order, offered):
    scenario = drawn.draw(1007).scenario.set({"controller.order": order})
    with float64():
        design = tunable.redesign(scenario, (), None)
    assert design.sizes == {"controller.order": offered}


def test_an_uncertain_model_widens_the_rigs_unless_the_user_has_spoken(posed):
    uncertain = BEAM.set({"uncertainty": {"stiffness": 0.12, "damping": 0.01, "gain": 0.3}})
    errors = dict(posed(uncertain, tolerances={"gain": 0.02}).protocol.searched.rigs[0].errors)
    widths = [abs(errors[name]) for name in ("stiffness", "damping", "gain")]
    assert widths == [0.12, 0.2, 0.02]


def test_cells_with_different_delays_can_share_a_setting(posed):
    task = posed(BEAM, vary={"sensor.delay": [0, 2]}, shared="mean", fixed="target.kind")
    assert len(task.cells) == 2 and "controller.delay" in task.settings


@pytest.mark.slow
def test_cells_gathered_into_one_batch_give_the_same_tuning(tuned, monkeypatch):
    sizes, map_jobs = [], devices.map_jobs

    def on_the_cores(function, shared, rows, *size):
        sizes.append(devices.count_rows(rows))
        return map_jobs([devices.Job(function, shared, rows)])[0]

    monkeypatch.setattr(dispatch, "runs_wide", lambda runs: True)
    monkeypatch.setattr(
        gathering, "devices", Mock(runs_wide=lambda runs: True, map_rows=on_the_cores)
    )
    gathered = jbeam.tune(BEAM, NODES, robust=True, budget=40)
    for run, alone in zip(gathered.runs, tuned.runs, strict=True):
        # The batch is another compiled program, which may round the figures differently.
        assert run["values"] == alone["values"]
        assert run["rig_mean_db"] == pytest.approx(alone["rig_mean_db"], abs=1e-9)
    # The screen of one cell has 27 starts on two rigs.
    assert max(sizes) > 54
