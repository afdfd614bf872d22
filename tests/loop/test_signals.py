"""Hits and noise: their figures against the traces and against the Lyapunov equation."""

import numpy as np
import pytest
from scipy import linalg, signal

import jbeam
from experiments.speed.beam import beam_model
from jbeam import Status
from jbeam.models.character import character_of
from tests.small_beam import BEAM, DT, SMALL, assert_close, beam_rate, evaluate, integrate, trace

DAMPER = {"kind": "linear", "numerator": [0.4, -0.4], "start": 0.0}
DAMPED = {"plant.actuator_node": 3, "controller": DAMPER, "actuator.limit": None}
HIT = {"kind": "impact", "time": 0.05, "width": 0.01, "amplitude": 3.0}


def figures(values):
    loop = SMALL.set(DAMPED | values).build()
    return evaluate(loop)


def test_an_impact_is_half_a_sine():
    def force(t):
        return np.where((t > 0.05) & (t < 0.06), 3 * np.sin(np.pi * (t - 0.05) / 0.01), 0)

    run = trace(DAMPED | {"disturbance": HIT}, controlled=False)
    states = integrate(beam_rate, 6, np.zeros(40), force)
    assert_close(run.displacement[:40, :, 0], states @ BEAM.c, 1e-7)


def test_a_hit_is_judged_by_its_energy_however_long_the_run():
    free, quiet = (trace(DAMPED | {"disturbance": HIT}, on).displacement for on in (False, True))
    cut, long = (figures({"disturbance": HIT, "duration": time}) for time in (1.0, 20.0))
    energy = 10 * np.log10(np.sum(free**2) / np.sum(quiet**2))
    assert cut.rms_attenuation_db == cut.second_half_db == -cut.loss == pytest.approx(energy)
    assert (cut.status, long.status) == (Status.UNSETTLED, Status.SETTLED)
    late = figures({"disturbance": HIT | {"time": 13.0}, "duration": 20.0})
    assert 3 < late.second_half_db == pytest.approx(long.second_half_db, abs=0.01)
    assert late.settling_time == pytest.approx(long.settling_time, abs=0.051)


def test_a_recording_tells_how_it_is_judged(tmp_path):
    time, noise = DT * np.arange(4000), np.random.default_rng(0).normal(size=4000)
    hit = np.exp(-(((time - 3) / 0.01) ** 2))
    kinds = {
        "hit": [hit, hit + 0.01 * noise + 5, noise * np.exp(-time)],
        "noise": [noise, np.sign(noise), signal.lfilter([1], [1, -0.9], noise)],
        "tonal": [np.sin(90 * time) + np.sin(200 * time), signal.chirp(time, 10, 10, 90)],
    }
    for kind, records in kinds.items():
        assert [character_of(record) for record in records] == [kind] * len(records)
    np.savetxt(tmp_path / "d.csv", np.c_[time, hit], delimiter=",", header="time,d", comments="")
    recorded = {"kind": "recorded", "file": str(tmp_path / "d.csv")}
    scenario = SMALL.set({"disturbance": recorded, "duration": 6.0})
    assert scenario.build().measure == "energy"
    assert scenario.set({"disturbance.character": "noise"}).build().measure == "RMS"


@pytest.mark.slow
def test_noise_gives_the_stationary_rms_within_its_uncertainty():
    beam = beam_model(SMALL.set(DAMPED).to_dict()["plant"])
    a, b, *_ = signal.cont2discrete((beam.a, np.c_[beam.b, beam.e], BEAM.c[None], 0), DT)

    def variance(gain):
        # The state is (x, y_(k−1)), and u = gain · (y_(k−1) − y_k).
        closed = np.block([[a - gain * b[:, :1] * BEAM.c, gain * b[:, :1]], [BEAM.c, 0]])
        force = np.append(b[:, 1], 0)
        return linalg.solve_discrete_lyapunov(closed, np.outer(force, force))[-1, -1]

    exact = 10 * np.log10(variance(0) / variance(500 * 0.4))
    loop = SMALL.set(DAMPED | {"disturbance": {"kind": "noise"}, "duration": 40.0}).build()
    runs = [evaluate(loop.set({"seed": seed})) for seed in range(40)]
    errors = np.array([run.rms_attenuation_db - exact for run in runs])
    stated = np.array([run.uncertainty_db for run in runs])
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(stated.mean(), rel=0.3)
    assert np.mean(np.abs(errors) < 2 * stated) > 0.8
    assert {int(run.status) for run in runs} == {Status.SETTLED}
    assert all(run.rms_attenuation_db == run.second_half_db == -run.loss for run in runs)


def test_a_hit_must_fall_within_the_run():
    with pytest.raises(jbeam.InputError, match="before the hit"):
        SMALL.set(DAMPED | {"disturbance": HIT | {"time": 1.0}})
    with pytest.warns(jbeam.JbeamWarning, match="comes before controller.start"):
        SMALL.set(DAMPED | {"disturbance": HIT, "controller.start": 0.5})
