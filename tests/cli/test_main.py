"""How the command starts and ends."""

import gc
import os
import shlex
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import pytest
import typer.main

import jbeam
from jbeam.cli.app import app
from jbeam.compiler import cache
from tests.command import command, python

COMMANDS = [entry.callback.__name__ for entry in app.registered_commands]


def test_help_show_and_scenario_errors_import_no_jax():
    lines = {"--help": 0, "show displacement": 0, "reproduce --set duration=-1": 2}
    lines["sweep displacement --vary plant.actuator_node=1:21:21"] = 2
    for name in COMMANDS:
        lines |= {f"{name} --help": 0, f"{name} displacement --set R_u=1": 2}
    del lines["identify displacement --set R_u=1"]  # It takes a record, not a scenario.
    script = """
import sys
from jbeam.cli import main
statuses = [main(line.split()) for line in sys.argv[1:]]
print(statuses, [name for name in ("jax", "matplotlib", "xarray") if name in sys.modules])
"""
    assert python(script, *lines).out.splitlines()[-1] == f"{list(lines.values())} []"


@pytest.mark.parametrize("name", ["simulate", "sweep", "show"])
@pytest.mark.parametrize(
    ("setting", "named"),
    [
        ("plant.actuator_node=0", "plant.actuator_node"),
        ("controller.delay=2.5", "controller.delay"),
        ("controller.control_weight=nan", "controller.control_weight"),
        ("duration=2", "controller.start"),
        ("R_u=1", "controller.control_weight"),
        ("duration", "KEY=VALUE"),
        ("duration=12,5", "write a point: 12.5"),
        ("plant.length=0,5", "write a point: 0.5"),
        ("sensor.measures=[red]x", "[red]x"),
    ],
)
def test_a_wrong_value_exits_2_names_its_key_and_leaves_nothing(name, setting, named):
    status, out, err = command(name, "displacement", "--set", setting, "--json")
    assert (status, out, list(Path().iterdir())) == (2, "", [])
    assert named in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulat", "No such command"),
        ("simulate", "Missing argument"),
        ("simulate displacment", "Did you mean displacement"),
        ("simulate displacement --vary duration=5,6", "No such option"),
        ("simulate displacement --out taken/inside", "Cannot write to taken"),
        ("sweep displacement --out taken", "Cannot write to taken"),
        ("reproduce --set plant.actuator_node=3", "jbeam sweep"),
    ],
)
def test_a_wrong_command_line_exits_2(arguments, message):
    Path("taken").touch()
    status, out, err = command(*arguments.split())
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (KeyboardInterrupt(), 130, "Interrupted."),
        (MemoryError(), 1, "Out of memory"),
        (RuntimeError("first line\nsecond line"), 1, "first line (set JBEAM_DEBUG=1"),
    ],
)
def test_any_other_end_is_one_line(error, status, message, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.delenv("JBEAM_DEBUG", raising=False)
    monkeypatch.setattr("jbeam.scenario.loading.load", fail)
    outcome = command("show", "displacement")
    assert outcome.status == status
    assert message in outcome.err
    assert len(outcome.err.strip().splitlines()) == 1


@pytest.fixture
def keyboard():
    """A shell starts its background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_in_a_garbage_collection_callback_is_not_lost(monkeypatch, keyboard):
    def pressed(*_):
        gc.callbacks.remove(pressed)
        raise KeyboardInterrupt

    def work(*_):
        gc.callbacks.append(pressed)
        gc.collect()
        for _ in range(3000):
            time.sleep(0.01)
        pytest.fail("Ctrl-C was lost.")

    gc.collect()  # What earlier tests left would run its own finalisers in the middle of this one.
    monkeypatch.setattr("jbeam.scenario.loading.load", work)
    status, _, err = command("show", "displacement")
    assert (status, err.strip()) == (130, "Interrupted.")


def test_ctrl_c_waits_for_an_import_to_end(monkeypatch, keyboard):
    Path("pressed.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)\nwhole = True")
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(
        "jbeam.scenario.loading.load",
        lambda *_: (__import__("pressed"), [time.sleep(0.01) for _ in range(3000)]),
    )
    assert command("show", "displacement").status == 130
    assert sys.modules.pop("pressed").whole


def test_ctrl_c_that_a_library_turns_into_an_error_is_still_ctrl_c(monkeypatch, keyboard):
    def work(*_):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt as error:
            raise RuntimeError("Error calling __set_name__") from error

    monkeypatch.setattr("jbeam.scenario.loading.load", work)
    assert command("show", "displacement")[::2] == (130, "Interrupted.\n")


def test_a_terminal_escape_in_a_message_is_spelt_out():
    err = command("show", "\x1b[2Jmine.toml").err
    assert "\x1b" not in err
    assert "\\x1b[2Jmine.toml" in err


def test_tune_answers_ctrl_c_at_once(monkeypatch, keyboard):
    monkeypatch.setattr(
        "jbeam.studies.tuning.study.tune", lambda *_, **__: signal.raise_signal(signal.SIGINT)
    )
    status, _, err = command("tune", "displacement")
    assert (status, err.split()[0]) == (130, "Stopping.")
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_reader_that_has_gone_is_no_error():
    reader, writer = os.pipe()
    os.close(reader)
    line = [sys.executable, "-m", "jbeam", "show", "displacement"]
    done = subprocess.run(line, stdout=writer, stderr=subprocess.PIPE, timeout=600)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.parametrize(("setting", "status"), [("disturbance.frequency=250", 0), ("R_u=1", 2)])
def test_a_reader_of_messages_that_has_gone_changes_nothing(setting, status):
    reader, writer = os.pipe()
    os.close(reader)
    line = [sys.executable, "-m", "jbeam", "show", "displacement", "--set", setting]
    done = subprocess.run(line, stdout=subprocess.PIPE, stderr=writer, timeout=600)
    os.close(writer)
    assert (done.returncode, b"[plant]" in done.stdout) == (status, status == 0)


def test_show_prints_a_complete_scenario_and_warns_beside_it():
    arguments = "show", "acceleration-lowpass", "--set", "disturbance.frequency=250"
    status, out, err = command(*arguments)
    assert (status, err.count("warning:"), "Nyquist" in err) == (0, 1, True)
    assert "base" not in (shown := tomllib.loads(out))
    assert (shown["plant"]["elements"], shown["disturbance"]["frequency"]) == (20, 250)
    assert command(*arguments, "--json").json()["scenario"] == shown


def test_show_gives_units_and_points_out_the_papers_stiffness():
    shown = command("show", "displacement", "--set", "disturbance.frequency=20,55").out
    assert "thickness = 0.001  # m\n" in shown
    assert "stiffness_scale = 3.0  # 1 for a real beam" in shown
    assert tomllib.loads(shown)["disturbance"]["frequency"] == [20, 55]


def test_help_cuts_no_summary_short():
    assert "...\n" not in command("--help").out.partition("Commands:")[2]


@pytest.mark.parametrize("name", COMMANDS)
def test_each_help_has_whole_sentences_and_an_example_that_parses(name):
    described = typer.main.get_command(app).commands[name]
    for text in [described.help.partition("\n\n")[0], *(item.help for item in described.params)]:
        assert text[0].isupper() and text.endswith("."), text
    example = described.help.partition("Example:")[2].replace("\\\n", "").strip().splitlines()[0]
    program, verb, *words = shlex.split(example.partition(" > ")[0])
    assert (program, verb) == ("jbeam", name)
    described.make_context(name, words)


def test_a_bare_key_is_offered_every_table_that_has_it():
    err = command("show", "displacement", "--set", "delay=2").err
    assert "Did you mean actuator.delay or controller.delay or sensor.delay?" in err


def test_show_gives_a_signals_size_the_plants_unit_and_marks_idle_keys():
    shown = command("show", "piezo-beam").out
    for line in ("amplitude = 1.0  # m/s^2", "limit = 100.0  # V", 'position = "base"'):
        assert f"{line}\n" in shown
    assert "delay = 0  # has no effect" in shown


def test_version():
    assert command("--version")[:2] == (0, f"jbeam {jbeam.__version__}\n")


def test_the_cache_of_programs_keeps_the_newest_within_its_bound(monkeypatch):
    folder = Path("home/jbeam").absolute()
    folder.mkdir(parents=True)
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache"]):
        (folder / name).write_bytes(bytes(40))
        os.utime(folder / name, (1000 - age, 1000 - age))
    monkeypatch.setattr(cache, "_MAX_BYTES", 100)
    monkeypatch.setattr(cache, "source", None)
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(folder.parent)})
    cache.use_compilation_cache()
    assert os.environ["JAX_COMPILATION_CACHE_DIR"] == str(folder)
    assert sorted(path.name for path in folder.iterdir()) == ["middle-cache", "new-cache"]
