"""A command that has run once compiles nothing for another duration."""

import contextlib

import jax
import pytest

from tests.command import command
from tests.small_beam import CALM_VALUES, SMALL

pytestmark = pytest.mark.slow

HIT = {"disturbance": {"kind": "impact", "time": 0.3}, "controller.frequency": 10.0}
KEY = "controller.control_weight"


@contextlib.contextmanager
def compilations():
    """List the programs that any thread lowers, whether or not a cache then has them."""
    names = []

    def note(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def test_a_compilation_is_noticed():
    with compilations() as names:
        jax.jit(lambda: 1)()
    assert len(names) == 1


@pytest.mark.parametrize(
    ("line", "values"),
    [
        ("simulate --json", {}),
        ("simulate --out results --overwrite", {}),
        ("inspect", {}),
        ("inspect", HIT),
        ("export --frozen --out results --overwrite", {}),
        (f"sweep --vary {KEY}=10,20 --vary plant.mass=0.07,0.08", {}),
        (f"sensitivity --key {KEY}", {}),
        (f"sensitivity --analysis margins --key {KEY}", {}),
        (f"sensitivity --vary {KEY}=10,20", {}),
        ("tune --budget 8 --out results --overwrite", {}),
        ("tune --robust --budget 4 --out results --overwrite", {}),
        ("sensitivity --analysis tolerance --samples 4", {}),
        ("benchmark --runs 8", {}),
    ],
)
def test_another_duration_compiles_nothing(tmp_path, line, values):
    name, *options = line.split()
    file = tmp_path / "scenario.toml"

    def run(duration):
        file.write_text(SMALL.set(CALM_VALUES | values | {"duration": duration}).to_toml(), "utf-8")
        outcome = command(name, file, *options)
        assert outcome.status == 0, outcome.err

    run(1.0)
    with compilations() as names:
        run(6.3)
    assert names == []
