"""Long numerators and shift registers run as delay lines, with the results of their dense form."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval
from scipy import linalg, signal

import jbeam
from jbeam.blocks.plants.linear import LinearPlant, Readout, StateSpace
from jbeam.compiler import kernels, support
from jbeam.linear import dynamics
from jbeam.linear.limit import physical_limit
from jbeam.linear.poles import freeze
from jbeam.loop.loop import sampled_plant
from jbeam.models.delays import without_shift_registers
from jbeam.models.realisation import System
from jbeam.models.systems import one_output
from jbeam.studies.traces import judge
from tests.three_masses import DT, FREQUENCIES, responses, scenario

# Responses are taken just off the unit circle, which shows after many samples of delay.
POINTS = np.exp((dynamics._OFF_AXIS + 1j) * 2 * np.pi * FREQUENCIES * DT)
ONE = np.ones(1)
RINGING = np.convolve([1, -1.8, 0.95], [1, -0.9, 0.9])
LAGGING = np.array([2.0, -1.0])


def pulse(taps, seed=0):
    fading = np.exp(-3 * np.arange(taps) / taps)
    return np.append(0.0, np.random.default_rng(seed).normal(size=taps) * fading / 10)


def late(samples, numerator):
    return np.pad(np.asarray(numerator, float), (samples, 0))


# Each is a control path and a disturbance path.
PATHS = {
    "two pulse responses": [(pulse(40), ONE), (pulse(55, 1), ONE)],
    "one denominator": [(pulse(40), RINGING), (pulse(30, 1), RINGING)],
    "two denominators": [(pulse(40), RINGING), (pulse(30, 1), LAGGING)],
    "a pure delay": [(late(30, [1.0]), ONE), (late(45, [0.5]), ONE)],
    "a delay before modes": [(late(30, [0.2, -0.1]), RINGING), (late(40, [1, 2, 3]), LAGGING)],
    "one short path": [(late(1, [0.2, 0.1]), RINGING), (pulse(40), RINGING)],
    "feedthrough": [(pulse(40), LAGGING), (pulse(40, 1)[1:], LAGGING)],
    "a padded denominator": [(pulse(40), np.pad(LAGGING, (0, 39))), (30 * pulse(3), ONE)],
}
each_pair_of_paths = pytest.mark.parametrize("paths", PATHS.values(), ids=PATHS)
FEEDBACK = {"controller": {"kind": "linear", "numerator": [0.05], "start": 0.0}}


def fractions(paths):
    (numerator, denominator), (above, below) = paths
    control = {"numerator": numerator, "denominator": denominator}
    disturbance = {"disturbance_numerator": above, "disturbance_denominator": below}
    return {"kind": "transfer-function", **control, **disturbance}


def matrices(system, **ports):
    ports = {"actuator_input": 1, "disturbance_input": 2} | ports
    return {"kind": "state-space", "sample_time": DT, **system._asdict(), **ports}


def in_dense_form(loop, paths):
    a, b, c, d = one_output(paths)
    output = Readout(c[..., None], d)
    model = LinearPlant(a[..., None], b.T[..., None], output, output, True, False)
    return dataclasses.replace(loop, plant=StateSpace(model, loop.plant.gain_scale))


def gains(paths):
    each = [polyval(1 / POINTS, above) / polyval(1 / POINTS, below) for above, below in paths]
    return np.stack(each, axis=1)


def assert_same(actual, expected, tolerance=1e-11):
    assert np.abs(expected).max() > 0
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@each_pair_of_paths
@pytest.mark.parametrize("table", [fractions, lambda paths: matrices(one_output(paths))])
def test_long_paths_keep_few_states_and_their_response(paths, table):
    loaded = scenario(table(paths), {"plant.gain_scale": 3.0})
    assert loaded.build().plant.model.a.size <= 64
    for response in responses(loaded):
        assert_same(response[:, 0], gains(paths) * [3, 1])


def test_short_paths_and_padding_alone_need_no_line():
    for numerator in (pulse(10), np.pad(pulse(2), (0, 50))):
        paths = [(numerator, LAGGING)] * 2
        loaded = scenario(fractions(paths))
        assert loaded.build().plant.model.lines is None
        assert_same(responses(loaded)[0][:, 0], gains(paths))


def test_the_longest_pulse_response_that_a_scenario_takes_has_no_large_array():
    loop = scenario(fractions([(pulse(1999), ONE), (pulse(1999, 1), ONE)])).build()
    plant = jax.eval_shape(sampled_plant, loop)
    assert max(leaf.size for leaf in jax.tree.leaves((loop, plant))) <= 2 * 2000


def test_the_modes_are_the_roots_of_the_denominator():
    loop = scenario(fractions(PATHS["one denominator"])).build()
    roots = np.roots(RINGING)
    expected = np.sort(np.abs(np.log(roots[roots.imag > 0]))) / (2 * np.pi * DT)
    assert_same(dynamics.modes(loop, dynamics.linear_plant(loop)).frequency, expected)


def test_long_paths_are_checked_as_short_ones_are():
    with pytest.raises(jbeam.InputError, match="unstable"):
        scenario(fractions([(pulse(40), np.array([1, -1.5]))] * 2)).build()
    with pytest.raises(jbeam.InputError, match="never reaches"):
        scenario(fractions([(pulse(40), ONE), (np.zeros(40), ONE)])).build()
    with pytest.warns(jbeam.JbeamWarning, match="no actuator reaches"):
        scenario(fractions([(np.zeros(40), ONE), (pulse(40), ONE)])).build()
    with pytest.warns(jbeam.JbeamWarning, match="passes its input straight"):
        scenario(fractions([(pulse(40)[1:], ONE)] * 2)).build()


def several_channels():
    """Three inputs with their own delays, a short system, and two delayed outputs, shuffled."""
    random = np.random.default_rng(2)

    def registers(*delays):
        each = [(np.eye(n, k=-1), np.eye(n, 1), np.eye(1, n, n - 1)) for n in delays]
        return [linalg.block_diag(*part) for part in zip(*each, strict=True)]

    a, b, c = registers(20, 25, 30)
    middle = np.diag([0.9, 0.5, -0.3, 0.7]), random.normal(size=(4, 3)), random.normal(size=(2, 4))
    for next_a, next_b, next_c in (middle, registers(22, 35)):
        a = np.block([[a, np.zeros((len(a), len(next_a)))], [next_b @ c, next_a]])
        b = np.pad(b, ((0, len(next_a)), (0, 0)))
        c = np.pad(next_c, ((0, 0), (len(a) - len(next_a), 0)))
    order = random.permutation(len(a))
    return System(a[np.ix_(order, order)], b[order], c[:, order], np.zeros((2, 3)))


def controller_form():
    a, b, c, d = one_output(PATHS["one denominator"][:1])
    return System(a.T, np.hstack([c.T, 2 * c.T]), b.T, np.hstack([d, d]))


SYSTEMS = {
    "several channels": (several_channels(), {"actuator_input": [1, 2], "disturbance_input": 3}),
    "controller form": (controller_form(), {}),
}
each_system = pytest.mark.parametrize(("system", "ports"), SYSTEMS.values(), ids=SYSTEMS)


@each_system
def test_shift_registers_on_either_side_of_the_modes_become_lines(system, ports):
    loaded = scenario(matrices(system, **ports))
    assert loaded.build().plant.model.a.size <= 36
    a, b, c, _ = system
    expected = c @ np.linalg.solve(POINTS[:, None, None] * np.eye(len(a)) - a, b)
    assert_same(responses(loaded)[0], expected)


def test_a_full_triangle_between_many_signals_stays_a_matrix():
    random = np.random.default_rng(3)
    a = np.tril(random.normal(size=(30, 30)), -1)
    system = System(a, random.normal(size=(30, 8)), random.normal(size=(8, 30)), np.zeros((8, 8)))
    assert without_shift_registers(system).taps is None


@pytest.mark.slow
@each_system
def test_shift_registers_run_as_dlsim_does(system, ports):
    law = {"kind": "fxlms", "start": 0.0, "order": 4, "model_taps": 200}
    run = jbeam.rollout(scenario(matrices(system, **ports), {"controller": law}).build())
    assert np.abs(run.input).max() > 0
    inputs = np.column_stack([run.input, run.disturbance])
    assert_same(run.measurement, signal.dlsim((*system, DT), inputs)[1])


@pytest.mark.slow
@each_pair_of_paths
def test_long_paths_run_as_lfilter_does(paths):
    run = jbeam.rollout(scenario(fractions(paths), FEEDBACK).build())
    by_input = signal.lfilter(*paths[0], run.input[:, 0])
    assert np.abs(by_input).max() > 1e-3
    expected = by_input + signal.lfilter(*paths[1], run.disturbance)
    assert_same(run.measurement[:, 0], expected)
    assert_same(run.displacement[:, 0, 0], expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the plant passes its input straight")
@pytest.mark.parametrize("table", [fractions, lambda paths: matrices(one_output(paths))])
def test_behind_hardware_a_run_and_its_gradient_are_those_of_the_dense_form(table):
    paths = [(pulse(40)[1:], RINGING), (late(30, [1.0, 0.5]), LAGGING)]
    hardware = {"actuator.lag": DT, "actuator.delay": 1, "plant.gain_scale": 0.1}
    loop = scenario(table(paths), FEEDBACK | hardware).build()
    dense = in_dense_form(loop, paths)

    @jbeam.jit
    @jax.value_and_grad
    def loss(values, loop):
        run = jbeam.rollout(loop.set(values))
        return (run.measurement**2).mean() + run.displacement.mean()

    values = {"actuator.lag": DT, "plant.gain_scale": 0.1, "disturbance.amplitude": np.ones(1)}
    results = (jax.tree.leaves(loss(values, one)) for one in (loop, dense))
    for actual, expected in zip(*results, strict=True):
        assert_same(actual, expected, 1e-9)
    cycles = FREQUENCIES * DT
    for measured in (False, True):
        plants = map(dynamics.sampled_matrices, (loop, dense))
        assert_same(*(dynamics.sampled_response(plant, cycles, measured) for plant in plants))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two pulse responses", "two denominators"])
@pytest.mark.parametrize("disturbance", [{"frequency": 20.0}, {"kind": "noise", "rms": 1.0}])
def test_the_physical_limit_is_that_of_the_dense_form(name, disturbance):
    values = {"disturbance": disturbance, "actuator.limit": 0.005, "actuator.lag": DT}
    loop = scenario(fractions(PATHS[name]), values | FEEDBACK).build()
    expected = physical_limit(in_dense_form(loop, PATHS[name])).db
    assert expected > 0
    assert physical_limit(loop).db == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["one denominator", "a delay before modes"])
def test_the_closed_loops_poles_are_those_of_the_dense_form(name):
    paths = [PATHS[name][0]] * 2
    loop = scenario(fractions(paths), FEEDBACK).build()
    poles = (freeze(one).closed()[1] for one in (loop, in_dense_form(loop, paths)))
    assert_same(*map(np.abs, poles), 1e-9)


@pytest.mark.slow
def test_a_run_and_its_gradient_fit_a_kernel():
    loop = scenario(fractions(PATHS["two denominators"])).build()

    def loss(plant):
        return judge(loop, plant).loss

    traced = jax.make_jaxpr(jax.value_and_grad(loss))(jax.eval_shape(sampled_plant, loop))
    loops = [item for item in kernels._all_equations(traced.eqns) if item.primitive.name == "scan"]
    assert loops
    assert kernels._fits(loops, set(support.current().operations))
