"""A stage, a filter and a controller from outside, each with one class and one template."""

import subprocess
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jbeam
from experiments.firmware import closed_loop
from jbeam.exporting.frozen import frozen_dataset
from tests.exporting.exports import CALM, needs_cc
from tests.small_beam import DT, START, assert_close, trace

FOLDER = Path(__file__).parent / "templates"


class Smoother(jbeam.AbstractStage):
    """A first-order low-pass filter of the command, which a reset empties."""

    share: float = jbeam.setting(0.02, 1.0, default=0.05)
    c_template = "templates/smoother.c.j2"

    def init(self, setup):
        return jnp.zeros(setup.inputs)

    def reset(self, last):
        return jnp.zeros_like(last)

    def step(self, last, signals):
        command = last + self.share * (signals.command - last)
        return command, signals._replace(command=command)

    def declare(self, c):
        c.constant("SHARE", self.share, "How far the output moves to its input in a sample")
        c.state("last", "the last output", "ACTUATORS")
        c.cost(multiply_adds=c.length("ACTUATORS"))


class Scaling(jbeam.AbstractFilter):
    """It shares its template, and so its names, with `Scaled`."""

    gain: float = 250.0
    c_template = "templates/scale.c.j2"

    def init(self, sample_time, channels):
        return ()

    def step(self, state, error):
        return state, self.gain * error

    def declare(self, c):
        c.constant("GAIN", self.gain, "The factor on the error")


class Scaled(jbeam.AbstractStage):
    gain: float = 2.0
    c_template = FOLDER / "scale.c.j2"

    def init(self, setup):
        return ()

    def step(self, state, signals):
        return state, signals._replace(error=self.gain * signals.error)

    def declare(self, c):
        c.constant("GAIN", self.gain, "The factor on the error")


class Feedforward(jbeam.AbstractController):
    start: float = START * DT
    gain: float = -0.01
    c_template = "templates/feedforward.c.j2"

    def init(self, setup):
        return ()

    def step(self, state, signals):
        return state, self.gain * signals.disturbance

    def declare(self, c):
        c.constant("GAIN", self.gain, "The factor on the disturbance")


class DeclaredFeedforward(Feedforward):
    reads_disturbance = True


def in_c(scenario, precision="float64", **script):
    """The commands of the exported C around the beam. The driver runs the self-test too."""
    jbeam.export(scenario, precision, precision=precision)
    program = closed_loop.compiled(Path(precision).absolute())
    return closed_loop.run(program, scenario.to_dict(), **script).commands


@needs_cc
@pytest.mark.slow
def test_a_stage_from_outside_is_simulated_tuned_and_exported():
    scenario = CALM.set({"command_stage": Smoother()})
    simulated = jbeam.simulate(scenario).to_xarray()
    assert np.abs(simulated["input"]).max() < 0.9 * np.abs(trace(CALM.to_dict()).input).max()

    result = jbeam.tune(scenario, free="command_stage.share", budget=30)
    assert result.runs[0]["sustained_db"] > result.runs[0]["before_db"] + 1
    Path("tuned.toml").write_text(result.tuned.to_toml(), encoding="utf-8")
    tuned = jbeam.load("tuned.toml", {"command_stage": Smoother()})
    assert tuned["command_stage.share"] == result.tuned["command_stage.share"] != 0.05

    expected = jbeam.rollout(tuned.set({"schedule.resets": 200 * DT}).build()).input
    for precision, share in (("float64", 1e-8), ("float32", 1e-3)):
        assert_close(in_c(tuned, precision, reset=np.arange(400) == 200), expected, share)


@needs_cc
@pytest.mark.slow
def test_two_blocks_may_use_the_same_names_and_a_path_model_holds_both():
    matched = CALM.set({"target.kind": "matched", "controller.control_weight": 100.0})
    scenario = matched.set({"error_stage": Scaled(), "filter": Scaling()})
    assert_close(in_c(scenario), jbeam.rollout(matched.build()).input, 1e-8)


@needs_cc
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jbeam.JbeamWarning")
def test_a_controller_that_reads_the_disturbance_must_say_so():
    with pytest.raises(jbeam.InputError, match="reads_disturbance = True"):
        jbeam.export(CALM.set({"controller": Feedforward()}))
    commands = in_c(CALM.set({"controller": DeclaredFeedforward()}))
    assert_close(commands[START:, 0], -0.01 * np.sin(2 * np.pi * 10 * DT * np.arange(START, 400)))


class Borrowing(Scaled):
    """Each test gives it another template or another declaration."""

    c_template = "unset"


def export_borrowing(monkeypatch, template, declare=Scaled.declare):
    if template is not None:
        Path("own.c.j2").write_bytes(template)
    monkeypatch.setattr(Borrowing, "c_template", Path("own.c.j2").absolute())
    monkeypatch.setattr(Borrowing, "declare", declare)
    return jbeam.export(CALM.set({"error_stage": Borrowing(1.0)}), "firmware")


@pytest.mark.parametrize(
    ("template", "declare", "message"),
    [
        (None, Scaled.declare, "own.c.j2, which is no file"),
        (b"/* static void step(signals *now) {} */", Scaled.declare, r"step\(signals \*now\)"),
        (b"\nreal x[1][1] = {{0}};{%", Scaled.declare, "own.c.j2, line 2"),
        (b"static void step(memory *m, signals *now) {}", Scaled.declare, "lists no state"),
        (b"static void step(signals *now) {}", lambda _, c: c.state("x", ""), r"memory \*state"),
        (b"{{ gain }}", Scaled.declare, "own.c.j2: 'gain' is undefined"),
        (b"", lambda _, c: c.constant("A", [1, 2], ""), "Borrowing.declare gives A a value of"),
        (b"", lambda _, c: c.constant("A", 1j, ""), "complex"),
        (b"", lambda _, c: c.state("x", "", "TAPS"), "'TAPS' before it declares it"),
        (b"", lambda _, c: c.size("a b", 1, ""), "no C identifier"),
        (b"", lambda _, c: c.size("SENSORS", 1, ""), "declared already"),
    ],
)
def test_a_fault_in_a_template_or_a_declaration_is_named(monkeypatch, template, declare, message):
    with pytest.raises(jbeam.InputError, match=message):
        export_borrowing(monkeypatch, template, declare)
    assert not Path("firmware").exists()


@needs_cc
def test_a_template_may_be_saved_in_any_way_and_the_self_test_catches_a_wrong_one(monkeypatch):
    wrong = (FOLDER / "scale.c.j2").read_text("utf-8").replace("*= whole", "*= 2 * whole")
    result = export_borrowing(monkeypatch, wrong.replace("\n", "\r\n").encode("utf-16"))
    assert "\r" not in result.files["controller.c"]
    line = "cc controller.c controller_selftest.c -lm && ./a.out"
    done = subprocess.run(line, shell=True, cwd="firmware", capture_output=True, text=True)
    assert "FAILED at sample" in done.stdout


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda _, state, now: (state, now._replace(command=2 * now.command)), "its command_stage"),
        (lambda _, state, signals: (state, signals.error), "must return the signals second"),
        (lambda _, state, signals: (state, signals._replace(error=0.0)), "leave signals.error as"),
    ],
)
def test_a_stage_that_breaks_the_rules_is_named(step, message):
    class Broken(jbeam.AbstractStage):
        def init(self, setup):
            return ()

        def step(self, state, signals):
            return step(self, state, signals)

    with pytest.raises(jbeam.InputError, match=f"Broken.step .*{message}"):
        CALM.set({"error_stage": Broken()}).build()


class Integrator(jbeam.AbstractController):
    """It gives whole numbers, as a relay does, and learns only while it may."""

    start: float = START * DT
    c_template = "templates/integrator.c.j2"

    def init(self, setup):
        return jnp.zeros(())

    def reset(self, total):
        return jnp.zeros(())

    def step(self, total, signals):
        total += jnp.where(signals.adapting, 0.25, 0)
        return total, jnp.floor(total).astype(int)

    def declare(self, c):
        c.state("total", "a quarter for each sample that it learnt from")


@needs_cc
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jbeam.JbeamWarning")
@pytest.mark.parametrize(
    ("old", "new", "verdict"),
    [
        ("", "", "passed, 400"),
        ("now->adapting", "now->active", "FAILED at sample 32"),
        ("void reset", "void unused", "FAILED at sample 371"),
    ],
)
def test_the_self_test_freezes_and_resets(monkeypatch, old, new, verdict):
    template = (FOLDER / "integrator.c.j2").read_text("utf-8")
    Path("own.c.j2").write_text(template.replace(old, new), "utf-8")
    monkeypatch.setattr(Integrator, "c_template", Path("own.c.j2").absolute())
    jbeam.export(CALM.set({"controller": Integrator(), "actuator.limit": None}), "firmware")
    line = "cc controller.c controller_selftest.c -lm && ./a.out"
    done = subprocess.run(line, shell=True, cwd="firmware", capture_output=True, text=True)
    assert verdict in done.stdout


class Injection(jbeam.AbstractStage):
    reads_disturbance = True

    def init(self, setup):
        return ()

    def step(self, state, signals):
        return state, signals._replace(error=signals.error + 1e-4 * signals.disturbance)


@pytest.mark.slow
def test_a_frozen_controller_has_the_disturbance_that_a_stage_reads():
    static = {"kind": "linear", "start": 0.1, "d": [[0.01]]}
    frozen = frozen_dataset(CALM.set({"controller": static, "error_stage": Injection()}).build())
    assert frozen.attrs["frozen_input"] == "measurement and disturbance"
    np.testing.assert_allclose(frozen["D"], [[-5, 5e-4]])
