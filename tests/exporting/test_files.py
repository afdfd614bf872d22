"""What the files hold, what is refused, and the command."""

import re
import shutil
import subprocess
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jbeam
from experiments.firmware.closed_loop import STRICT
from jbeam.blocks.filters import Cascade
from jbeam.exporting import c_text
from tests.command import command, contents
from tests.exporting.exports import CALM, SCENARIOS, exported, needs_cc


def shell(line, folder="."):
    done = subprocess.run(line, shell=True, cwd=folder, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def without_comments(text):
    return re.sub(r"/\*.*?\*/", "", text, flags=re.DOTALL)


@pytest.mark.slow
@needs_cc
@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler, c++")
@pytest.mark.parametrize("case", SCENARIOS)
def test_every_file_is_silent_as_strict_c_and_as_cxx(case):
    for precision in ("float64", "float32"):
        folder = exported(case, precision)[1]
        shell(f"cc {STRICT} -Wconversion -Wshadow -Wvla -fsyntax-only controller*.c", folder)
        shell(f"c++ {STRICT.replace('c99', 'c++11')} -fsyntax-only -x c++ controller*.c", folder)


@pytest.mark.slow
@needs_cc
@pytest.mark.parametrize("case", ["channels", "fxlms"])
def test_the_stated_memory_is_all_of_it_and_the_example_runs(case):
    result, folder = exported(case)
    check = f"sizeof(controller_state) == {result.runs[0]['state_bytes']} ? 1 : -1"
    Path("size.c").write_text(f'#include "controller.h"\ntypedef char as_stated[{check}];')
    shell(f"cc -I{folder} -c size.c {folder}/controller.c")
    symbols = [line.split()[-2:] for line in shell("nm controller.o").splitlines()]
    assert not [name for kind, name in symbols if kind in "bBdDC"]
    called = {name.lstrip("_") for kind, name in symbols if kind == "U"}
    assert called <= {"memcpy", "memmove", "memset", "sqrt", "stack_chk_fail"}
    shell(f"cc controller.o {folder}/controller_example.c -lm && ./a.out")


@needs_cc
def test_two_named_controllers_share_a_program():
    for name, precision in (("left", "float64"), ("Right2", "float32")):
        result = jbeam.export(CALM, name, name=name, precision=precision)
        for file, text in result.files.items():
            assert "controller" not in file + without_comments(text).lower()
    Path("main.c").write_text(
        '#include "left/left.h"\n#include "Right2/Right2.h"\n'
        "int main(void) { return left_selftest() + Right2_selftest() + RIGHT2_SENSORS - 1; }\n"
    )
    quiet = "-DLEFT_SELFTEST_NO_MAIN -DRIGHT2_SELFTEST_NO_MAIN"
    shell(f"cc {STRICT} {quiet} main.c left/left.c Right2/Right2.c */*_selftest.c -lm && ./a.out")


@pytest.mark.slow
def test_no_name_can_make_a_public_identifier_equal_a_private_one():
    texts = [text for case in SCENARIOS for text in exported(case, "float32")[0].files.values()]
    texts += exported("channels")[0].files.values()
    words = set(re.findall(r"\w+", without_comments("".join(texts))))
    public = {word for word in words if word.lower().startswith("controller_")}
    endings = tuple(word[len("controller") :] for word in public)
    assert "_step" in endings
    assert [word for word in words - public if word.endswith(endings)] == []


@pytest.mark.parametrize(
    "name", ["", "2x", "a-b", "a b", "../x", "x\n", "bälken", "*/", "int", "_x", "Math", "x" * 41]
)
def test_a_name_that_c_cannot_take_is_refused(name):
    outcome = command("export", "displacement", "--name", name, "--out", "firmware")
    assert outcome.status == 2
    assert "--name" in outcome.err
    assert not Path("firmware").exists()


@pytest.mark.parametrize(
    "options", [{"precision": "double"}, {"clock": 0}, {"clock": 168e6}, {"clock": float("nan")}]
)
def test_other_bad_options_are_refused(options):
    with pytest.raises(jbeam.InputError, match=next(iter(options))):
        jbeam.export("displacement", **options)


@needs_cc
@pytest.mark.parametrize(
    "text", ["a*/b", "/*", "*/*/", "*\\\n/", "x??/", "x\\", "\u202e\r\0\udcff"]
)
def test_no_text_breaks_a_comment(text):
    line = c_text.comment(text)
    Path("c.c").write_text(f"/* {line}\n/ {line} */\nint x;\n", encoding="utf-8")
    assert shell(f"cc {STRICT} -E -P c.c").split() == ["int", "x;"]


@needs_cc
@pytest.mark.filterwarnings("ignore::jbeam.JbeamWarning")
def test_an_odd_path_and_units_stay_text_and_a_late_hit_still_gives_a_self_test():
    path = Path("odd*/ #error\n.toml")
    path.parent.mkdir()
    plant = {"kind": "transfer-function", "numerator": [0, 1e-3], "denominator": [1, -0.5]}
    plant |= {"input_unit": "V*/", "output_unit": "µm"}
    values = {"plant": plant, "duration": 2.0, "disturbance": {"kind": "impact", "time": 1.5}}
    path.write_text(SCENARIOS["static"].set(values | {"reference": None}).to_toml(), "utf-8")
    result = jbeam.export(path, "firmware")
    header = result.files["controller.h"]
    assert all(part in header for part in ("odd* / #error\\n.toml", "in V* /", "in µm"))
    assert np.count_nonzero(result.to_xarray()["self_test_command"]) > 300
    shell(f"cc {STRICT} -c *.c && cc controller.o controller_selftest.o && ./a.out", "firmware")


class Proportional(jbeam.AbstractController):
    start: float = 0.1

    def init(self, setup):
        return ()

    def step(self, state, signals):
        return state, signals.error


class Squared(Cascade):
    def step(self, state, error):
        return state, error**2


@pytest.mark.parametrize("table", ["controller", "filter"])
def test_a_block_without_a_template_of_its_own_is_refused(table):
    block = Proportional() if table == "controller" else Squared(jnp.ones(()))
    with pytest.raises(jbeam.InputError, match=f"{type(block).__name__} has no C template"):
        jbeam.export(CALM.set({table: block}), "firmware")
    assert not Path("firmware").exists()


def test_a_constant_that_float32_cannot_hold_is_refused():
    with pytest.raises(jbeam.InputError, match=r"INITIAL_COVARIANCE .* float64"):
        jbeam.export(CALM.set({"controller.initial_covariance": 1e-60}), precision="float32")


def test_an_amplifying_controller_is_exported_with_a_warning():
    with pytest.warns(jbeam.JbeamWarning, match="amplified"):
        jbeam.export(SCENARIOS["static"].set({"controller.sign": 1}))


@pytest.mark.slow
def test_a_command_without_a_limit_is_exported_with_a_warning():
    with pytest.warns(jbeam.JbeamWarning, match="actuator.limit"):
        jbeam.export(SCENARIOS["coefficients"])


@needs_cc
def test_the_command_ends_with_a_line_that_runs_the_self_test():
    Path("calm.toml").write_text(CALM.to_toml(), encoding="utf-8")
    outcome = command("export", "calm.toml", "--name", "tip", "--out=-my rig's")
    assert "self-test passed" in shell(outcome.err.splitlines()[-1].partition(": ")[2])


@pytest.mark.slow
def test_the_saved_scenario_holds_the_model_and_the_virtual_sensor():
    saved = jbeam.load(exported("matched")[1] / "scenario.toml")
    assert len(saved["controller.model"]) == 256
    stiffer = saved.set({"plant.youngs_modulus": 75e9})
    sources = (
        result.files["controller.c"] for result in (jbeam.export(stiffer), exported("matched")[0])
    )
    assert len(set(map(without_comments, sources))) == 1


def test_the_command_needs_no_compiler_and_its_result_opens_whole(monkeypatch):
    Path("calm.toml").write_text(CALM.to_toml(), encoding="utf-8")
    monkeypatch.setenv("PATH", "")
    line = ("export", "calm.toml", "--precision", "float32", "--clock", 84, "--out", "firmware")
    printed = command(*line, "--json").json()
    assert (printed["precision"], printed["frozen"]) == ("float32", None)
    rate = exported("resonant", "float32")[0].runs[0]["highest_rate"]
    assert printed["runs"][0]["highest_rate"] == pytest.approx(rate / 2)
    opened, before = jbeam.open_result("firmware"), contents("firmware")
    assert {name: text.encode() for name, text in opened.files.items()}.items() <= before.items()
    assert list(opened.files) == printed["files"]
    assert "multiply-adds" in repr(opened)
    assert np.ptp(opened.plot().axes[0].lines[0].get_ydata()) > 0
    assert "--overwrite" in command(*line).err
    assert contents("firmware") == before
