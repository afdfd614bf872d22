"""What holds for every scenario. The sizes are fixed, so that a few programs serve all draws."""

import contextlib
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jbeam
from jbeam.scenario.schema import all_fields
from tests.small_beam import SMALL, summary, trace

pytestmark = pytest.mark.filterwarnings("ignore::jbeam.errors.JbeamWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=30)


def around(usual):
    """Mostly within two decades of the usual value, and now and then absurdly far from it."""
    return st.one_of(*[st.floats(-2, 2)] * 9, st.floats(-150, 150)).map(lambda x: usual * 10**x)


POSITIVE = [
    *(f"plant.{name}" for name in ("length", "thickness", "mass", "youngs_modulus")),
    "disturbance.frequency",
    "disturbance.amplitude",
    "actuator.limit",
    "controller.initial_covariance",
]
NON_NEGATIVE = ["plant.mass_damping", "plant.stiffness_damping", "controller.control_weight"]
VALUES = st.fixed_dictionaries(
    {
        **{key: around(SMALL[key]) for key in POSITIVE},
        **{key: around(SMALL[key]) | st.just(0.0) for key in NON_NEGATIVE},
        **{f"plant.{name}_node": st.integers(1, 3) for name in ("actuator", "disturbance")},
        "filter.gain": around(500.0),
        "controller.start": st.floats(0, 0.99),
        "controller.delay": st.integers(0, 32),
        "controller.sign": st.sampled_from([-1, 1]),
        "controller.pole_radius": st.floats(0, 1, exclude_min=True),
    }
)
VARIANTS = st.sampled_from(
    [
        {},
        {"solver.precision": "float32"},
        {
            "sensor.measures": "acceleration",
            "filter.kind": "estimator",
            "controller.forgetting": 0.9,
        },
    ]
)


@pytest.mark.slow
@seeded
@given(VALUES, VARIANTS)
def test_a_valid_scenario_gives_finite_figures_or_fails_openly(values, variant):
    named = summary(values | variant)._asdict()
    status, cause, figures = named.pop("status"), named.pop("cause"), list(named.values())
    assert bool(cause) == (status == jbeam.Status.FAILED)
    assert np.all(np.isnan(figures) if status == jbeam.Status.FAILED else np.isfinite(figures))


@pytest.mark.slow
@seeded
@given(VALUES, around(1.0), around(1.0))
def test_the_input_stays_within_its_limits(values, below, above):
    inputs = trace(values | {"actuator.limit": [-below, above]}).input
    assert not np.any((inputs < -below) | (inputs > above))


@seeded
@given(VALUES, VARIANTS)
def test_a_scenario_survives_saving_and_loading(values, variant):
    scenario = SMALL.set(values | variant)
    loaded = jbeam.load(tomllib.loads(scenario.to_toml()))
    assert loaded == scenario
    assert {key: loaded[key] for key in values} == values


ANY_TOML = st.recursive(
    st.integers() | st.floats() | st.booleans() | st.text(max_size=5) | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)
KEYS = sorted({part for key, _, _ in all_fields() for part in (key, key.partition(".")[0])})


@settings(seeded, max_examples=300)
@given(st.sampled_from(KEYS), ANY_TOML)
def test_any_value_is_accepted_or_refused_as_bad_input(key, value):
    with contextlib.suppress(jbeam.InputError):
        SMALL.set({key: value}).to_toml()
