"""The FMU, as FMPy sees it. The answers come from the exported C, which `replay.c` calls."""

import functools
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jbeam
from experiments.firmware.closed_loop import STRICT
from experiments.pages import DOCS
from jbeam.blocks.stages.base import Fault, Phase
from jbeam.exporting.fmu import binary
from jbeam.exporting.fmu.base_units import in_base_units
from tests.command import command, contents
from tests.exporting.exports import CALM, SCENARIOS, needs_cc
from tests.exporting.test_files import without_comments
from tests.pages import FENCE
from tests.small_beam import DT, assert_close

fmpy = pytest.importorskip("fmpy")
from fmpy.build import build_platform_binary  # noqa: E402
from fmpy.fmi1 import FMICallException  # noqa: E402
from fmpy.validation import validate_fmu  # noqa: E402

pytestmark = [needs_cc, pytest.mark.filterwarnings("ignore::jbeam.JbeamWarning")]

SAMPLES, RESET = 700, 250
OTHER_INPUTS = ["active", "frozen", "reference", "disturbance", "reset_adaptation"]
HEADERS = Path(fmpy.__file__).parent / "c-code"
_FOLDER = tempfile.TemporaryDirectory()


def exported(case="resonant", precision="float64"):
    """The folder of an export, with its unit unpacked in `unit`."""
    return _exported(case, precision)


@functools.cache
def _exported(case, precision):
    folder = Path(_FOLDER.name, f"{case}-{precision}")
    jbeam.export(SCENARIOS[case], folder, precision=precision, fmu=True)
    fmpy.extract(folder / "controller.fmu", folder / "unit")
    return folder


class Instance:
    """FMPy's instance of an unpacked unit, with its variables by name and its messages."""

    def __init__(self, unpacked, initialised=True):
        description = fmpy.read_model_description(unpacked)
        self.variables = {variable.name: variable for variable in description.modelVariables}
        self.messages = []
        self.fmu = fmpy.instantiate_fmu(str(unpacked), description, logger=self._log)
        self.time = 0.0
        if initialised:
            self.initialise()

    def _log(self, _environment, _name, _status, _category, message):
        self.messages.append(message.decode())

    def initialise(self):
        self.fmu.setupExperiment(startTime=self.time)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def channels(self, signal):
        return [name for name in self.variables if name.partition("[")[0] == signal]

    def outputs(self):
        names = [*self.channels("command"), "phase", "faults"]
        variables = [self.variables[name] for name in names]
        return [getattr(self.fmu, f"get{v.type}")([v.valueReference])[0] for v in variables]

    def step(self, inputs, samples=1):
        for name, value in zip(self.channels("measurement") + OTHER_INPUTS, inputs, strict=True):
            variable = self.variables[name]
            value = bool(value) if variable.type == "Boolean" else value
            getattr(self.fmu, f"set{variable.type}")([variable.valueReference], [value])
        # Importers take the step as a difference, which is seldom the sample time to the bit.
        before, self.time = self.time, self.time + samples * DT
        self.fmu.doStep(before, self.time - before)
        return self.outputs()


def script(sensors=1, seed=0):
    """Rows of inputs, with a start, a freeze, a reset, bad readings, a pause and a stuck sensor."""
    random, k = np.random.default_rng(seed), np.arange(SAMPLES)
    measurement = 1e-3 * random.normal(size=(SAMPLES, sensors))
    measurement[300:308], measurement[330], measurement[500:600] = np.nan, 1e300, 1e-3
    active = (k >= 40) & ~((k >= 400) & (k < 420))
    frozen = (k >= 180) & (k < 200)
    others = [active, frozen, 1e-4 * np.sin(k), random.normal(size=SAMPLES), k == RESET]
    return np.column_stack([measurement, *others])


@functools.cache
def _replay_program(folder):
    sources = [Path(__file__).with_name("replay.c"), "controller.c"]
    subprocess.run(
        ["cc", "-std=c99", "-I.", *sources, "-lm", "-o", "replay"], cwd=folder, check=True
    )
    return folder / "replay"


def in_c(folder, rows):
    program = _replay_program(folder)
    done = subprocess.run([program], input=rows.tobytes(), capture_output=True, check=True)
    outputs = np.frombuffer(done.stdout).reshape(len(rows), -1)
    assert np.ptp(outputs[:, :-2], axis=0).all()
    return outputs


def assert_gives_the_cs_outputs(unpacked, folder):
    unit = Instance(unpacked)
    rows = script(len(unit.channels("measurement")))
    outputs = np.array([unit.step(row) for row in rows])
    np.testing.assert_array_equal(outputs, in_c(folder, rows))
    assert {0, Fault.INPUT} <= set(outputs[:, -1])
    assert unit.messages == []
    unit.fmu.terminate()
    unit.fmu.freeInstance()
    return outputs


def test_the_unit_is_valid_and_its_binary_gives_the_cs_outputs():
    folder = exported()
    assert validate_fmu(str(folder / "controller.fmu")) == []
    assert_gives_the_cs_outputs(folder / "unit", folder)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("case", ["resonant", "channels"])
def test_fmpy_builds_the_unit_from_its_sources(case, precision):
    folder = exported(case, precision)
    assert validate_fmu(str(folder / "controller.fmu")) == []
    assert_gives_the_cs_outputs(folder / "unit", folder)
    shutil.copytree(folder / "unit", "built", ignore=shutil.ignore_patterns("binaries"))
    # As C99, the compiler fuses no multiply-add, so the bits agree on any processor.
    strict = {"CMAKE_C_FLAGS:STRING": f"{STRICT} -Wconversion -Wshadow"}
    build_platform_binary(Path("built").absolute(), cmake_options=strict)
    assert_gives_the_cs_outputs(Path("built").absolute(), folder)


@pytest.mark.slow
def test_the_disturbance_goes_in():
    folder = exported("feedforward")
    outputs = assert_gives_the_cs_outputs(folder / "unit", folder)
    unmeasured = script()
    unmeasured[:, -2] = 0
    assert not np.array_equal(in_c(folder, unmeasured), outputs)


@pytest.mark.slow
def test_the_supervisors_phase_and_faults_come_out():
    folder = exported("supervised")
    _, phases, faults = assert_gives_the_cs_outputs(folder / "unit", folder).T
    assert {Phase.WATCHING, Phase.LISTENING} <= set(phases)
    assert Fault.SENSOR in faults


def test_the_variables_have_names_units_and_descriptions():
    description = fmpy.read_model_description(exported() / "controller.fmu")
    variables = {variable.name: variable for variable in description.modelVariables}
    assert {name: (v.causality, v.type, v.unit) for name, v in variables.items()} == {
        "measurement": ("input", "Real", "m"),
        "active": ("input", "Boolean", None),
        "frozen": ("input", "Boolean", None),
        "reference": ("input", "Real", "m"),
        "disturbance": ("input", "Real", "N"),
        "reset_adaptation": ("input", "Boolean", None),
        "command": ("output", "Real", "N"),
        "phase": ("output", "Integer", None),
        "faults": ("output", "Integer", None),
    }
    assert all(variable.description for variable in variables.values())
    for name, codes in (("phase", Phase), ("faults", Fault)):
        assert all(f"{c.value} = {c.name.lower()}" in variables[name].description for c in codes)
    newton = {unit.name: unit.baseUnit for unit in description.unitDefinitions}["N"]
    assert (newton.kg, newton.m, newton.s, newton.factor) == (1, 1, -2, 1)
    assert float(description.defaultExperiment.stepSize) == DT


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("mm/s^2", {"m": 1, "s": -2, "factor": 1e-3}),
        ("kV", {"kg": 1, "m": 2, "s": -3, "A": -1, "factor": 1e3}),
        ("N m", {"kg": 1, "m": 2, "s": -2, "factor": 1}),
        ("m/N", {"kg": -1, "s": 2, "factor": 1}),
        ("microstrain", {"factor": 1e-6}),
        ("counts", None),
        ("furlong", None),
        ("MN", None),
    ],
)
def test_a_unit_is_given_in_base_units_where_that_is_certain(name, expected):
    assert in_base_units(name) == (expected and pytest.approx(expected))


def test_the_unit_holds_the_same_c_and_none_of_fmis_headers():
    packed = contents(exported() / "unit" / "sources")
    assert sorted(packed) == ["controller.c", "controller.h", "controller_fmu.c"]
    for file in ("controller.c", "controller.h"):
        assert packed[file] == (exported() / file).read_bytes()


def test_no_name_can_make_a_public_identifier_equal_one_of_the_units_own():
    sources = contents(exported() / "unit" / "sources")
    header, wrapper = (
        set(re.findall(r"\w+", without_comments(sources[file].decode())))
        for file in ("controller.h", "controller_fmu.c")
    )
    public = {word for word in header if word.lower().startswith("controller_")}
    endings = tuple(word[len("controller") :] for word in public)
    assert "_step" in endings
    assert [word for word in wrapper - public if word.endswith(endings)] == []


def test_instances_run_at_once_and_a_reset_starts_afresh():
    scripts = [script(seed=1), script(seed=2)]
    first, second = (Instance(exported() / "unit") for _ in scripts)
    in_turn = [(first.step(one), second.step(other)) for one, other in zip(*scripts, strict=True)]
    for outputs, rows in zip(np.swapaxes(in_turn, 0, 1), scripts, strict=True):
        np.testing.assert_array_equal(outputs, in_c(exported(), rows))
    second.fmu.freeInstance()
    first.fmu.terminate()
    first.fmu.reset()
    first.time = 1e8  # A clock that has run for years rounds each step by millionths of a sample.
    first.initialise()
    assert first.outputs() == [0, 0, 0]
    assert first.fmu.getBoolean([first.variables["active"].valueReference]) == [False]
    again = [first.step(row) for row in scripts[1]]
    np.testing.assert_array_equal(again, in_c(exported(), scripts[1]))


def test_a_longer_step_holds_the_inputs_and_gathers_the_faults_and_warns_once():
    unit, rows = Instance(exported() / "unit"), script()
    lengths = np.random.default_rng(0).integers(1, 4, SAMPLES)
    starts = np.cumsum(lengths) - lengths
    held = np.repeat(rows, lengths, axis=0)
    held[:, -1] = np.arange(len(held)) == starts[RESET]
    rows[RESET : RESET + 20, -1] = True  # Only its rise resets.
    outputs = np.array([unit.step(*pair) for pair in zip(rows, lengths, strict=True)])
    expected = in_c(exported(), held)
    np.testing.assert_array_equal(outputs[:, 0], expected[starts + lengths - 1, 0])
    faults = np.bitwise_or.reduceat(expected[:, -1].astype(int), starts)
    np.testing.assert_array_equal(outputs[:, -1], faults)
    (message,) = unit.messages
    assert "holds the measurement" in message


@pytest.mark.parametrize("samples", [1.5, 0.5, 1.00001, 1000.01, 0, -1, np.nan, np.inf, 1e30])
def test_a_step_that_is_no_whole_number_of_samples_is_refused_and_changes_nothing(samples):
    unit, rows = Instance(exported() / "unit"), script()[:100]
    for row in rows[:-1]:
        unit.step(row)
    with pytest.raises(FMICallException) as refusal:
        unit.fmu.doStep(unit.time, samples * DT)
    assert refusal.value.status == fmpy.fmi2.fmi2Error
    (message,) = unit.messages
    assert re.search(rf"of {re.escape(f'{samples * DT:.12g}')} s .* whole .* 0\.0025 s", message)
    np.testing.assert_array_equal(unit.step(rows[-1]), in_c(exported(), rows)[-1])


def test_a_wrong_call_is_refused_with_its_reason():
    unit = Instance(exported() / "unit", initialised=False)
    fmu, number = unit.fmu, {name: v.valueReference for name, v in unit.variables.items()}

    def refused(call, *arguments):
        with pytest.raises(FMICallException):
            call(*arguments)
        return unit.messages.pop()

    assert "before fmi2EnterInitializationMode" in refused(fmu.doStep, 0.0, DT)
    fmu.enterInitializationMode()
    assert "and fmi2ExitInitializationMode" in refused(fmu.doStep, 0.0, DT)
    fmu.exitInitializationMode()
    assert "Call fmi2Reset" in refused(fmu.enterInitializationMode)
    both = [number["measurement"], number["command"]]
    assert "command is an output" in refused(fmu.setReal, both, [1.0, 1.0])
    assert fmu.getReal(both) == [0, 0]
    assert "value reference 99" in refused(fmu.getReal, [99])
    assert "no variable of that type" in refused(fmu.setReal, [number["active"]], [1.0])
    assert "does not offer" in refused(fmu.getFMUstate)
    fmu.terminate()
    assert "after fmi2Terminate" in refused(fmu.doStep, 0.0, DT)


def test_the_description_of_another_export_is_refused():
    description = fmpy.read_model_description(exported() / "unit")
    description.guid = "{%s%n}"
    logged = []
    with pytest.raises(Exception, match="Failed to instantiate"):
        fmpy.instantiate_fmu(
            str(exported() / "unit"), description, logger=lambda *a: logged.append(a[-1])
        )
    assert b"another export" in logged[0]


@pytest.mark.slow
def test_source_units_link_into_one_program_under_their_prefixes():
    # FMPy's copy of the header drops the prefix, which the standard's pastes before each name.
    shutil.copytree(HEADERS, "fmi")
    header, plain = Path("fmi/fmi2Functions.h"), "#define fmi2FullName(name) name"
    pasted = """#define JOIN(a, b) a##b
        #define EXPANDED(a, b) JOIN(a, b)
        #define fmi2FullName(name) EXPANDED(FMI2_FUNCTION_PREFIX, name)"""
    header.write_text(header.read_text("utf-8").replace(plain, pasted), "utf-8")
    jbeam.export(CALM, "tip", name="tip", fmu=True)
    fmpy.extract("tip/tip.fmu", "tip/unit")
    sources = [*Path("tip/unit/sources").glob("*.c"), *(exported() / "unit/sources").glob("*.c")]
    Path("main.c").write_text(
        "const char *tip_fmi2GetVersion(void), *controller_fmi2GetVersion(void);\n"
        "int main(void) { return *tip_fmi2GetVersion() != *controller_fmi2GetVersion(); }\n"
    )
    subprocess.run(["cc", *STRICT.split(), "-Ifmi", "main.c", *sources, "-lm"], check=True)
    subprocess.run(["./a.out"], check=True)


@pytest.mark.skipif(sys.platform != "linux", reason="only ELF lets one library call another's")
def test_the_binary_exports_nothing_that_another_unit_could_take_for_its_own():
    (library,) = (exported() / "unit/binaries").glob("*/controller.so")
    symbols = subprocess.check_output(["nm", "-D", "--defined-only", library], text=True)
    assert "fmi2DoStep" in symbols
    assert "controller" not in symbols


@pytest.mark.slow
def test_odd_text_stays_text_and_an_unknown_unit_is_left_out():
    path = Path('<a b="&amp;">\x01\n%s.toml')
    plant = {"kind": "transfer-function", "numerator": [0, 1e-3], "denominator": [1, -0.5]}
    plant |= {"input_unit": '"/><!--µ&\x02\uffff', "disturbance_unit": "1"}
    path.write_text(SCENARIOS["static"].set({"plant": plant}).to_toml(), "utf-8")
    jbeam.export(path, "odd", fmu=True)
    assert validate_fmu("odd/controller.fmu") == []
    description = fmpy.read_model_description("odd/controller.fmu")
    assert r'<a b="&amp;">\x01\n%s.toml' in description.description
    units = {variable.name: variable.unit for variable in description.modelVariables}
    assert (units["command"], units["measurement"]) == (r'"/><!--µ&\x02\uffff', None)
    assert fmpy.platform in fmpy.supported_platforms("odd/controller.fmu")


def test_without_a_compiler_the_command_says_so_and_writes_the_sources(monkeypatch):
    Path("calm.toml").write_text(CALM.to_toml(), encoding="utf-8")
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    with warnings.catch_warnings(action="always", category=jbeam.JbeamWarning):
        outcome = command("export", "calm.toml", "--fmu", "--name", "tip", "--out", "o", "--json")
    assert outcome.json()["fmu"] == {"file": "tip.fmu", "platform": None}
    assert re.search("no C compiler was found.*install gcc.*fmpy compile tip.fmu", outcome.err)
    assert validate_fmu("o/tip.fmu") == []
    assert fmpy.supported_platforms("o/tip.fmu") == ["c-code"]


@pytest.mark.parametrize(
    ("compiler", "reason"),
    [
        ("no-such-cc -O1", "CC is 'no-such-cc -O1', which is no program"),
        ("cc 'open", "which is no program"),
        ("false", r"failed \(exit status 1\)"),
        ("cc -include absent.h", r"failed \(.*absent\.h"),
        ("true", "no library that loads"),
        ("sh -c 'exec sleep 60'", "did not finish"),
    ],
)
def test_a_compiler_that_fails_is_explained(compiler, reason, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    if "sleep" in compiler:
        monkeypatch.setattr(binary, "_TIME_LIMIT", 0.1)
    with pytest.raises(binary.NoBinary, match=reason):
        binary.build_binary("tip", {"tip.c": "int tip;\n"})


def test_a_name_that_would_hide_fmis_header_is_refused():
    outcome = command("export", "displacement", "--fmu", "--name", "fmi2Functions")
    assert outcome.status == 2
    assert "--name" in outcome.err


def test_a_stored_result_saves_the_same_unit_without_a_compiler(monkeypatch):
    monkeypatch.setenv("PATH", "")
    opened = jbeam.open_result(exported())
    opened.save("again")
    assert Path("again/controller.fmu").read_bytes() == (exported() / "controller.fmu").read_bytes()
    assert f"a binary for {fmpy.platform}" in repr(opened)


def test_an_earlier_unit_is_removed_or_else_warned_of():
    with_unit = jbeam.open_result(exported())
    without = type(with_unit)(with_unit.to_xarray().drop_vars("fmu"))
    with_unit.save("out")
    without.save("out", overwrite=True)
    assert not Path("out/controller.fmu").exists()
    with_unit.save("out", overwrite=True)
    with zipfile.ZipFile("out/controller.fmu", "a") as archive:
        archive.writestr("binaries/win64/controller.dll", "The user has added this.")
    with pytest.warns(jbeam.JbeamWarning, match="controller.fmu is not from this export"):
        without.save("out", overwrite=True)
    assert Path("out/controller.fmu").exists()


@pytest.mark.slow
def test_the_manuals_loop_is_the_simulators_with_one_sample_of_delay():
    page = (DOCS / "fmu.md").read_text("utf-8")
    code = {block["language"]: block["code"] for block in FENCE.finditer(page)}
    Path("mount.toml").write_text(code["toml"], "utf-8")
    jbeam.export("mount.toml", "unit", fmu=True)
    example = {}
    exec(code["python"], example)
    readings = np.array(example["readings"])
    simulated = jbeam.simulate("mount.toml").to_xarray()["measurement"]
    assert_close(readings, simulated.sel(loop="closed", sensor=1).values, 1e-6)
    assert readings[-100:].std() < 0.1 * readings[400:500].std()
