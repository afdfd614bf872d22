"""The one-kernel path changes no result, and steps aside for what it cannot compile."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbeam
from jbeam.compiler import examples, kernels, support
from jbeam.compiler.operations import KNOWN_OPERATIONS
from jbeam.loop.loop import sampled_plant, with_length_as_value
from jbeam.studies.traces import judge
from tests.libraries import private_imports, withdraw
from tests.small_beam import SMALL, assert_close, summary, trace


def test_one_kernel_and_the_plain_fallback_agree(monkeypatch):
    monkeypatch.delenv("JBEAM_PLAIN_XLA", raising=False)
    fast = summary()
    monkeypatch.setenv("JBEAM_PLAIN_XLA", "1")
    np.testing.assert_allclose(summary(), fast, rtol=1e-5)


def halved(x):
    return jax.lax.scan(lambda x, _: (x / 2, None), x, length=3)[0]


@pytest.fixture
def in_kernels(monkeypatch):
    """The names of the operations that have gone into kernels."""
    if jax.default_backend() != "cpu":
        pytest.skip("Kernels are for CPUs.")
    monkeypatch.delenv("JBEAM_PLAIN_XLA", raising=False)
    names = set()
    kernel = kernels._kernel

    def noting(function, inputs):
        names.update(kernels.operations_in(jax.make_jaxpr(function)(*inputs)))
        return kernel(function, inputs)

    monkeypatch.setattr(kernels, "_kernel", noting)
    return names


def test_this_jax_compiles_a_run_as_a_kernel(in_kernels):
    loop = SMALL.build()
    plant = sampled_plant(loop)
    in_kernels.clear()
    # A new function, because one that was compiled in an earlier test would not be traced.
    run = jbeam.jit(lambda *args: judge(*args))(loop, plant)
    assert kernels.operations_in(jax.make_jaxpr(halved)(1.0)) <= in_kernels
    assert run.loss == pytest.approx(summary().loss)


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"sensor.noise": 1e-6, "sensor.delay": 2, "sensor.anti_alias_cutoff": 150.0},
        {"target.kind": "matched", "actuator.ramp": 0.1, "solver.precision": "float32"},
        {"controller": {"kind": "fxlms", "start": 0.1, "order": 4}},
        {
            "sensor": {"resolution": 1e-6, "drift": 1e-6},
            "actuator": {"resolution": 0.01, "delay": 1, "slew_rate": 50.0, "hysteresis": 0.1},
            "schedule": dict.fromkeys(("off", "frozen", "bad_readings", "resets"), (0.3, 0.4)),
            "controller": {"forgetting": 0.99, "variable_forgetting": 0.01},
        },
    ],
    ids=["plain", "sensor", "matched", "fxlms", "hardware and guards"],
)
def test_a_run_and_its_gradient_hold_nothing_that_keeps_their_loops_out_of_a_kernel(values):
    loop = with_length_as_value(SMALL.set(values).build())
    plant = jax.eval_shape(sampled_plant, loop)

    def loss(gain, plant):
        return judge(loop.set({"filter.gain": gain}), plant).loss

    traced = jax.make_jaxpr(jax.value_and_grad(loss))(500.0, plant)
    equations = kernels._all_equations(traced.eqns)
    loops = [item for item in equations if item.primitive.name in ("scan", "while")]
    assert {item.primitive.name for item in loops} == {"scan", "while"}
    assert kernels._fits(loops, set(support.current().operations))


@pytest.mark.slow
def test_every_known_operation_runs_in_a_kernel_in_float32_too(in_kernels):
    rows = np.random.default_rng(1).uniform(0.05, 0.95, (2, 5)).astype(np.float32)
    with jax.enable_x64(False):
        fast = jbeam.jit(examples.wholly_in_a_kernel)(rows)
        for actual, expected in zip(fast, jax.jit(examples.wholly_in_a_kernel)(rows), strict=True):
            np.testing.assert_allclose(actual, expected, rtol=1e-3, atol=1e-5)
        np.testing.assert_allclose(jbeam.jit(examples.partly_in_kernels)(rows), np.exp(-rows), 1e-5)
        traced = jax.make_jaxpr(examples.wholly_in_a_kernel)(rows)
    if jax.__version__ in support.TESTED:
        assert kernels.operations_in(traced) - KNOWN_OPERATIONS == set()
        # Each of these is in only one of the tested versions.
        of_one_version = {"closed_call", "eval_jaxpr", "log2", "one_minus_square", "polynomial"}
        assert KNOWN_OPERATIONS - in_kernels <= of_one_version


def test_an_operation_or_a_type_that_is_not_known_stays_out_of_kernels(in_kernels, capfd):
    def largest(x):
        return jax.lax.scan(lambda x, _: (x + jax.lax.top_k(x, 1)[0], None), x, length=2)[0]

    assert jbeam.jit(largest)(np.array([1.0, 2.0])).tolist() == [7, 8]
    assert jbeam.jit(halved)(np.float16(8)) == 1
    assert (in_kernels, capfd.readouterr().err) == (set(), "")


def assert_falls_back():
    compiled = jbeam.jit(halved)
    with pytest.warns(jbeam.JbeamWarning, match="fast CPU kernels do not run") as caught:
        assert [compiled(8.0), compiled(x=16.0)] == [1.0, 2.0]
    assert len(caught) == 1


@pytest.mark.usefixtures("in_kernels")
class TestFallbacks:
    """Each warns once, and gives the same result."""

    @pytest.mark.parametrize("module", private_imports("jbeam.compiler.kernels"))
    def test_a_private_module_is_gone(self, module, monkeypatch):
        support.current()
        withdraw(module, monkeypatch)
        assert_falls_back()

    @pytest.mark.parametrize("name", ["find_top_trace", "dce_jaxpr", "set_xla_metadata"])
    def test_a_private_function_has_changed(self, name, monkeypatch):
        monkeypatch.setattr(kernels, name, lambda: None)
        assert_falls_back()

    def test_an_option_is_refused(self, monkeypatch):
        monkeypatch.setitem(support.current().options, "xla_cpu_no_such_option", True)
        assert_falls_back()


def test_a_fault_of_the_functions_own_is_raised_as_it_is_and_costs_no_kernel(in_kernels):
    compiled = jbeam.jit(lambda x, steps: halved(x) * (1 // steps))
    with pytest.raises(ZeroDivisionError) as caught:
        compiled(8.0, 0)
    assert caught.value.__context__ is None
    assert compiled(8.0, 1) == 1
    assert "scan" in in_kernels


@pytest.mark.slow
def test_a_rollout_runs_inside_a_users_own_loop():
    loop = SMALL.build()

    @jbeam.jit
    def in_turn(weights):
        return jax.lax.map(
            lambda weight: jbeam.evaluate(loop.set({"controller.control_weight": weight})).loss,
            weights,
        )

    expected = [summary({"controller.control_weight": weight}).loss for weight in (1.0, 2.0)]
    np.testing.assert_allclose(in_turn(np.array([1.0, 2.0])), expected, rtol=1e-5)


def solved(z):
    return jnp.linalg.solve(jnp.array([[1.0, z], [0.0, 2.0]]), jnp.array([0.0, -2.0]))[0]


def scattered(z):
    return jnp.zeros(4).at[jnp.array([1, 3]) * (z > 0)].add(z / 2).sum()


def printed(z):
    jax.debug.print("z = {}", z)
    return z


def checked(z):
    return eqx.error_if(z, jnp.isnan(z), "NaN")


def sorted_out(z):
    return jnp.median(jnp.array([z + 1, z, z - 1]))


class Roundabout(jbeam.AbstractController):
    """A proportional controller that passes the error through some form of the identity."""

    identity: object = eqx.field(static=True)
    start: float = 0.0

    def init(self, setup):
        return None

    def step(self, state, signals):
        return None, 0.01 * self.identity(signals.error[0])


@pytest.mark.parametrize("identity", [solved, scattered, printed, checked, sorted_out])
def test_a_controller_may_use_what_no_kernel_holds(identity, capsys):
    run = trace({"controller": Roundabout(identity)})
    assert_close(run.input, 0.01 * run.error)
    jax.effects_barrier()
    assert capsys.readouterr().out.count("z = ") == (len(run.input) if identity is printed else 0)


def test_a_constant_result_stays_an_array():
    flag = jbeam.jit(lambda: jnp.asarray(False))()
    assert isinstance(flag, jax.Array) and not flag
