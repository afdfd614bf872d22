"""A JAX that jbeam was not tested on keeps the fast path if it passes a trial in a child."""

import functools
import subprocess
from pathlib import Path

import jax
import pytest

import jbeam
from jbeam.compiler import kernels, support
from tests.compiler.test_xla import halved

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="Kernels are for CPUs.")
CACHE = Path("cache")


@pytest.fixture
def trials(monkeypatch):
    """Makes this JAX an untested one, with an empty cache. Lists the children that are started."""
    started = []
    run = subprocess.run

    def noting(line, **options):
        started.append(line)
        return run(line, **options)

    monkeypatch.setattr(subprocess, "run", noting)
    monkeypatch.setattr(support, "TESTED", ("0.0.1",))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(CACHE))
    monkeypatch.delenv("JBEAM_PLAIN_XLA", raising=False)
    with_empty_memory = functools.cache(support._find_support.__wrapped__)
    monkeypatch.setattr(support, "_find_support", with_empty_memory)
    return started


def as_a_new_process():
    """Forget the verdict that is in memory, and keep any that is on disk."""
    support._find_support.cache_clear()


@pytest.fixture
def in_the_child(monkeypatch):
    """Has the child run some code first, to stand for what a new JAX does differently."""

    def prepare(code):
        Path("site").mkdir()
        Path("site/sitecustomize.py").write_text(code)
        monkeypatch.syspath_prepend("site")

    return prepare


def kernels_made(monkeypatch):
    """Compile a small loop, check its result, and count the kernels that this made."""
    made = []
    kernel = kernels._kernel

    def noting(function, inputs):
        made.append(function)
        return kernel(function, inputs)

    with monkeypatch.context() as patch:
        patch.setattr(kernels, "_kernel", noting)
        assert jbeam.jit(halved)(8.0) == 1
    return len(made)


@pytest.mark.slow
def test_it_passes_with_an_option_gone_and_an_operation_renamed(trials, in_the_child, monkeypatch):
    in_the_child(
        "from jbeam.compiler import operations\n"
        "operations.KNOWN_OPERATIONS -= {'exp'}\n"
        "from jbeam.compiler import support\n"
        "support.OPTIONS['xla_cpu_no_such_option'] = True\n"
    )
    assert kernels_made(monkeypatch) == 1
    found = support.current()
    assert (found.stores, "exp" in found.operations) == (True, True)
    assert "xla_cpu_no_such_option" not in found.options
    assert "xla_backend_optimization_level" in found.options
    as_a_new_process()
    assert (support.current(), len(trials)) == (found, 1)


# These spare the child the long examples.
BRIEF = """
from jbeam.compiler import examples, kernels
import jax.numpy as jnp, os
examples.wholly_in_a_kernel = examples.running_sum
examples.partly_in_kernels = lambda rates: jnp.exp(-rates)
"""


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("kernels._kernel = lambda *_: os.abort()", "crashed"),
        pytest.param(
            "kernels._kernel = lambda run, inputs: [x + 1e-6 for x in run(*inputs)]",
            "results are wrong",
            marks=pytest.mark.slow,
        ),
        pytest.param("kernels.is_outermost = lambda: True", "outermost", marks=pytest.mark.slow),
    ],
    ids=["abort", "wrong", "renamed"],
)
def test_a_failure_is_remembered_and_named(change, reason, trials, in_the_child, monkeypatch):
    in_the_child(BRIEF + change)
    for _ in range(2):
        as_a_new_process()
        with pytest.warns(jbeam.JbeamWarning, match=f"do not run.*{reason}") as caught:
            assert [kernels_made(monkeypatch), kernels_made(monkeypatch)] == [0, 0]
        assert len(caught) == 1
    assert len(trials) == 1


def test_a_crash_in_storing_keeps_the_kernels(trials, in_the_child, monkeypatch):
    in_the_child(
        BRIEF + "from jbeam.compiler import executables\nexecutables.unpack = lambda _: os.abort()"
    )
    assert (kernels_made(monkeypatch), support.current().stores) == (1, False)


@pytest.mark.parametrize(
    ("code", "reason"),
    [
        ("import os; os.kill(os.getpid(), 9)", "was stopped"),
        ("import os; os._exit(1)", "could not start"),
        ("import time; time.sleep(600)", "took over"),
    ],
    ids=["killed", "broken", "stuck"],
)
def test_a_trial_that_does_not_finish_is_not_remembered(
    code, reason, trials, in_the_child, monkeypatch
):
    in_the_child(code)
    if reason == "took over":
        monkeypatch.setattr(support, "_TRIAL_SECONDS", 0.1)
    with pytest.warns(jbeam.JbeamWarning, match=reason):
        assert kernels_made(monkeypatch) == 0
    assert list(CACHE.glob("*")) == []


@pytest.fixture
def passing(trials, monkeypatch):
    """Every trial passes at once."""

    def run_trial():
        trials.append("passed")
        return support.Support({}, ["scan"])

    monkeypatch.setattr(support, "_run_trial", run_trial)
    return trials


@pytest.mark.parametrize("damage", [b"", b"[]", b'{"options": {}}', b"\xff"])
def test_a_damaged_outcome_means_a_new_trial(damage, passing):
    first = support.current()
    (file,) = CACHE.iterdir()
    file.write_bytes(damage)
    for _ in range(2):
        as_a_new_process()
        assert (support.current(), len(passing)) == (first, 2)


def test_another_installation_gets_its_own_trial(passing, monkeypatch):
    support.current()
    as_a_new_process()
    monkeypatch.setattr(support.installation, "describe", lambda: "the next JAX")
    support.current()
    assert len(passing) == len(list(CACHE.iterdir())) == 2


def test_with_nowhere_to_write_the_outcome_serves_this_process(passing):
    CACHE.write_text("This is no folder.")
    assert [support.current().refusal for _ in range(2)] == ["", ""]
    assert len(passing) == 1


def test_the_plain_path_needs_no_trial(trials, monkeypatch):
    monkeypatch.setenv("JBEAM_PLAIN_XLA", "1")
    assert (kernels_made(monkeypatch), trials) == (0, [])
