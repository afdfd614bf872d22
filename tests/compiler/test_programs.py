"""Stored executables: a hit gives the right answer, and any difference that tracing sees misses."""

import functools
import os
import zlib
from pathlib import Path
from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbeam
from jbeam.compiler import cache, keys, programs
from jbeam.loop.rollouts import Level
from tests.command import python
from tests.libraries import private_imports, withdraw

FOLDER = Path("cache")

TRACED = []
"""`scaled` adds its factor here when it is traced. In a closure, the list would change its key."""


@pytest.fixture
def traced(monkeypatch):
    """Turns the store on for this module's functions, and lists what is traced."""
    FOLDER.mkdir()
    monkeypatch.setattr(cache, "_folder", lambda: FOLDER)
    monkeypatch.setattr(cache, "source", cache.source_digest())
    monkeypatch.setattr(keys, "_COVERED", {*keys._COVERED, __name__.partition(".")[0]})
    TRACED.clear()
    return TRACED


def scaled(x, factor, offset=0):
    TRACED.append(factor)
    return {"level": Level(x * factor + offset, x), "factor": factor}


def anew(function):
    """Wrap a function with no program in memory, as a new process would have it."""
    return programs.stored_jit(function, {}, function)


def test_a_second_process_takes_other_values_without_tracing(traced):
    anew(scaled)(np.ones(2, np.float32), 3)
    result = anew(scaled)(np.float32([1, 2]), 3)
    assert (result["level"].peak.tolist(), result["factor"], traced) == ([3, 6], 3, [3])


def test_any_other_size_type_static_value_or_setting_is_traced(traced):
    x = np.ones(2, np.float32)
    calls = [(x, 1), (x, 2), (x, 1.0), (x, True), (x[:1], 1), (x.astype(np.int32), 1), (x, 1, 5)]
    for arguments in calls:
        assert anew(scaled)(*arguments)["level"].peak[0] == sum(arguments[1:])
    with jax.default_matmul_precision("highest"):
        anew(scaled)(x, 1)
    assert len(traced) == len(calls) + 1 == len(list(FOLDER.iterdir()))


def test_a_program_is_loaded_on_the_cpu_where_the_default_backend_is_a_gpu(traced, monkeypatch):
    anew(scaled)(np.ones(2, np.float32), 3)
    devices, gpu = jax.devices, Mock(platform="gpu")
    monkeypatch.setattr(jax, "devices", lambda backend=None: devices(backend) if backend else [gpu])
    result = anew(scaled)(np.float32([1, 2]), 3)
    assert (result["level"].peak.tolist(), traced, gpu.mock_calls) == ([3, 6], [3], [])


@pytest.mark.parametrize("module", private_imports("jbeam.compiler.executables"))
def test_without_a_private_module_a_program_is_compiled_each_time(module, traced, monkeypatch):
    anew(scaled)(np.ones(2), 3)
    withdraw(module, monkeypatch)
    assert [anew(scaled)(np.ones(2), factor)["level"].peak[0] for factor in (3, 4)] == [3, 4]
    assert (traced, len(list(FOLDER.iterdir()))) == ([3, 3, 4], 1)


def closure(value):
    return lambda x: x + value


def test_the_key_covers_closures_partials_and_static_fields(traced):
    loop = jbeam.load("displacement").build()
    parts = [
        *(
            closure(value)
            for value in (1, 2, np.zeros(5000), np.eye(1, 5000, 2500)[0], jnp.ones(1))
        ),
        *(lambda x: x + 1, lambda x: x + 2),
        *(functools.partial(scaled, factor=factor) for factor in (1, 2)),
        *(jax.tree.structure(loop.lasting(duration)) for duration in (5, 6)),
    ]
    made = [keys.key_for(part) for part in parts]
    assert None not in made
    assert len(set(made)) == len(parts)
    assert keys.key_for(closure(1)) == made[0]


class Own:
    pass


@pytest.mark.parametrize("part", [scaled, closure(1), Own, Own(), functools.partial(max, Own())])
def test_a_users_code_has_no_key(part):
    assert keys.key_for([part]) is None


def test_changed_code_is_neither_read_nor_stored(traced, monkeypatch):
    anew(scaled)(np.ones(2), 3)
    monkeypatch.setattr(cache, "source", "the code before an edit")
    anew(scaled)(np.ones(2), 3)
    assert (len(traced), len(list(FOLDER.iterdir()))) == (2, 1)


@pytest.mark.parametrize(
    "damage",
    [
        lambda whole: b"",
        lambda whole: whole[:-9],
        lambda whole: whole[:500] + bytes([whole[500] ^ 1]) + whole[501:],
        lambda whole: zlib.compress(zlib.decompress(whole)[:200]),
    ],
)
def test_a_damaged_program_is_made_again(damage, traced):
    anew(scaled)(np.ones(2), 3)
    (entry,) = FOLDER.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [anew(scaled)(np.ones(2), 3)["level"].peak[0] for _ in range(2)] == [3, 3]
    assert len(traced) == 2


@pytest.mark.slow
def test_a_later_process_loads_lapack_and_mends_jaxs_own_entries(monkeypatch):
    script = """
import sys
from jbeam.cli import main, process

def work(_):
    import jax, numpy as np
    from jbeam.compiler import xla
    root = xla.jit(jax.lax.linalg.cholesky)(np.diag([1.0, 4.0])).diagonal()
    print(root, jax.jit(jax.numpy.sin)(0.0))
    return 0

process._dispatch = work
sys.exit(main())
"""
    monkeypatch.setitem(os.environ, "JAX_COMPILATION_CACHE_DIR", str(FOLDER))
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", raising=False)
    assert python(script) == (0, "[1. 2.] 0.0\n", "")
    (own,), (jaxs,) = FOLDER.glob("jbeam-*-cache"), FOLDER.glob("jit_sin*")
    jaxs.write_bytes(jaxs.read_bytes()[:100])
    written = own.stat().st_mtime_ns
    status, out, err = python(script)
    assert (status, out, "damaged" in err) == (0, "[1. 2.] 0.0\n", True)
    assert own.stat().st_mtime_ns == written
    assert python(script) == (0, "[1. 2.] 0.0\n", "")
