"""A run whose length is a value, against the scan of a static length and finite differences."""

import dataclasses

import jax
import numpy as np
import pytest

import jbeam
from jbeam.loop import repetition
from jbeam.loop.chunks import CHUNK_STEPS
from jbeam.loop.loop import with_length_as_value
from jbeam.loop.status import Cause
from tests.small_beam import CALM_VALUES, DT, SMALL, assert_close, trace

CALM = SMALL.set(CALM_VALUES | {"controller.frequency": 10.0})
KEYS = ("controller.control_weight", "filter.gain", "plant.mass")

# Under a transformation, the length stays as the loop has it.
scanned = jbeam.jit(jbeam.evaluate)


def loss(factors, loop):
    values = {key: factor * loop.leaf(key) for key, factor in zip(KEYS, factors, strict=True)}
    summary = jbeam.evaluate(loop.set(values))
    return summary.loss + summary.input_rms + summary.overshoot


def test_every_length_has_the_same_structure():
    loop = SMALL.build()
    loops = [
        loop,
        SMALL.set({"duration": 0.2}).build(),
        loop.lasting(1e6),
        dataclasses.replace(loop, window_steps=333),
        with_length_as_value(loop).lasting(3.0),
    ]
    assert len({jax.tree.structure(with_length_as_value(each)) for each in loops}) == 1
    assert loops[-1].length == (1200, 100, 600)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "steps", "window_steps"),
    [
        ({}, 403, 100),
        ({}, 67, 67),
        # In these, a segment is no whole number of blocks.
        ({}, 1001, 333),
        ({}, 27_001, 100),
        ({"disturbance": {"kind": "noise", "rms": 1.0}}, 23_011, 100),
        ({"disturbance": {"kind": "impact", "time": 0.3}}, 2003, 170),
    ],
    ids=["ragged", "short", "wide window", "long", "noise", "hit"],
)
def test_the_figures_are_those_of_a_static_length(values, steps, window_steps):
    loop = dataclasses.replace(CALM.set(values).build(), steps=steps, window_steps=window_steps)
    summary = jbeam.evaluate(loop)
    assert summary.cause == Cause.NONE
    np.testing.assert_allclose(summary, scanned(loop), rtol=1e-7)


@pytest.mark.slow
def test_the_gradient_is_that_of_a_static_length_and_of_finite_differences(monkeypatch):
    # The runs have 4, 11 and 51 blocks. The second overflows the coarse ones, and the last both.
    monkeypatch.setattr(repetition, "_MOST_COARSE", 5)
    monkeypatch.setattr(repetition, "_FINE_CHECKPOINTS", 3)
    # A window that no other test has keeps their traces, with the usual checkpoints, from serving.
    loop = CALM.set({"metrics.window": 0.2625}).build()
    gradient, figure = jbeam.jit(jax.grad(loss)), jbeam.jit(loss)
    ones, step = np.ones(len(KEYS)), 1e-6
    for steps in (80, 230, 1070):
        static = dataclasses.replace(loop, steps=steps, window_steps=steps // 2)
        valued = with_length_as_value(static)
        changes = [
            figure(ones + move, valued) - figure(ones - move, valued)
            for move in step * np.eye(len(KEYS))
        ]
        np.testing.assert_allclose(gradient(ones, valued), np.divide(changes, 2 * step), rtol=1e-3)
    np.testing.assert_allclose(gradient(ones, valued), gradient(ones, static), rtol=1e-7)


@pytest.mark.slow
def test_a_traced_baseline_of_another_length_fails_the_run():
    loop = with_length_as_value(CALM.build())
    shared = jbeam.baseline(loop)
    assert scanned(loop, shared).cause == Cause.NONE
    assert scanned(loop.lasting(0.99), shared).cause == Cause.STALE_BASELINE


@pytest.mark.slow
def test_chunks_join_up_to_the_trace_of_one_scan():
    values = CALM_VALUES | {"duration": (2 * CHUNK_STEPS + 7) * DT, "sensor.noise": 1e-6}
    # With little damping, so long a run amplifies the two programs' different rounding.
    values["plant.mass_damping"] = 30.0
    whole = jbeam.rollout(SMALL.set(values).build())
    for chunked, scanned_signal in zip(trace(values), whole, strict=True):
        assert_close(chunked, scanned_signal, 1e-9)
