"""What a release offers: its names, flags and keys, a small result of each study, and its C.

With a release checked out, `python -m tests.released.record FOLDER` records them in a new folder.
Never record over one. `0.2.0/` is from commit a4a18a3, whose results call it version 0.1.0.
"""

import inspect
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import typer.main

import jbeam
from jbeam.cli.app import app
from jbeam.scenario.schema import all_fields
from jbeam.studies.identification.measurement import located
from tests.command import command
from tests.exporting.exports import SCENARIOS as EXPORTED
from tests.released import firmware

SCENARIO = Path(__file__).parents[1] / "results" / "format_1" / "scenario.toml"
WEIGHT, DELAY = "controller.control_weight", "controller.delay"
BRIEF = {"duration": 0.1, "metrics.window": 0.05, "controller.start": 0.02, "controller.order": 2}


def analysis(name, **options):
    return lambda: jbeam.sensitivity(SCENARIO, name, **options)


def identified():
    """From arrays, because a result keeps the paths of the files that it read."""
    driven, idle = (
        np.loadtxt(located(name), delimiter=",", skiprows=2).T
        for name in ("simulated-rig", "simulated-rig-idle")
    )
    return jbeam.identify(
        dict(zip(("time", "drive", "sensor"), driven, strict=True)),
        "drive",
        "sensor",
        disturbance={"time": idle[0], "sensor": idle[-1]},
        values={"actuator.limit": 100},
    )


STUDIES = {
    "simulate": lambda: jbeam.simulate(jbeam.load(SCENARIO, {"duration": 0.25})),
    "inspect": lambda: jbeam.inspect(SCENARIO),
    "sweep": lambda: jbeam.sweep(SCENARIO, {DELAY: [1, 2], "filter.gain": [500.0, 1e300]}),
    "tune": lambda: jbeam.tune(SCENARIO, free=[WEIGHT], budget=20, optimiser=None),
    "tune-grid": lambda: jbeam.tune(
        SCENARIO, {"plant.actuator_node": [2, 3]}, free=[WEIGHT], budget=20, optimiser=None
    ),
    "reproduce": lambda: jbeam.reproduce(BRIEF),
    "local": analysis("local", keys=[WEIGHT], curvature=True),
    "map": analysis("map", vary={WEIGHT: [10.0, 20.0], DELAY: [1, 2]}),
    "margins": analysis("margins", keys=[WEIGHT, DELAY]),
    "sobol": analysis(
        "sobol", vary={WEIGHT: [10.0, 30.0], "filter.gain": [400.0, 600.0]}, samples=8
    ),
    "tolerance": analysis("tolerance", tolerances={WEIGHT: 0.1}, samples=8),
    "placement": analysis("placement", vary={"plant.actuator_node": [2, 3]}, budget=20),
    "tune-robust": lambda: jbeam.tune(SCENARIO, robust=True, budget=4),
    "identify": identified,
    "export": lambda: jbeam.export(EXPORTED["resonant"], precision="float32"),
    "export-frozen": lambda: jbeam.export(EXPORTED["resonant"], frozen=True),
}
# These commands print JSON, and store no result.
PRINTING = {
    "show": ("show", SCENARIO),
    "benchmark": ("benchmark", SCENARIO, "--runs", 4),
}
ROBUSTLY_TUNED = ("piezo-beam", "acceleration-estimator")
RESULT_ATTRIBUTES = (
    *("runs", "scenario", "modes", "limit_db", "tuned", "interrupted", "best"),
    *("fit_percent", "tones", "trusted", "warnings", "matrices", "files", "to_control"),
)
MEMBERS = {
    "Scenario": ["set", "to_toml", "to_dict", "build"],
    "Loop": ["leaf", "set", "lasting"],
    "Result": ["to_xarray", "to_json", "plot", "figures", "save"],
    "AbstractPlant": ["init", "vector_field", "output", "performance"],
    "AbstractFilter": ["init", "step"],
    "AbstractController": ["init", "step"],
}


def parameters(function):
    """Each parameter's name, kind and whether it must be given."""
    listed = inspect.signature(function).parameters.values()
    return [
        f"{item.name} {item.kind.name}{' required' * (item.default is item.empty)}"
        for item in listed
    ]


def interface(names=jbeam.__all__):
    public = {name: getattr(jbeam, name) for name in names if name in jbeam.__all__}
    functions = {name: item for name, item in public.items() if not inspect.isclass(item)}
    for owner, names in MEMBERS.items():
        functions |= {f"{owner}.{name}": getattr(public[owner], name) for name in names}
    commands = typer.main.get_command(app).commands
    return {
        "names": list(public),
        "statuses": [f"{status} {status.value}" for status in jbeam.Status],
        "causes": [f"{cause} {cause.value}" for cause in jbeam.Cause],
        "abstract": [
            f"{owner}.{name}"
            for owner in MEMBERS
            if owner.startswith("Abstract")
            for name in sorted(public[owner].__abstractmethods__)
        ],
        "flags": [
            f"{name} {flag}{' VALUE' * (not item.is_flag)}"
            for name, command in commands.items()
            for item in command.params
            for flag in item.opts
            if flag.startswith("-")
        ],
        "keys": [
            f"{key} {kind}{' required' * field.is_required()}" for key, kind, field in all_fields()
        ],
        "parameters": {name: parameters(function) for name, function in functions.items()},
    }


def fields(value, path=""):
    """The names in a JSON object, whichever item of a list has them."""
    if isinstance(value, list):
        return {name for item in value for name in fields(item, path)}
    items = value.items() if isinstance(value, dict) else ()
    return {path} | {name for key, item in items for name in fields(item, f"{path}/{key}")}


def printed_fields(name):
    return sorted(fields(command(*PRINTING[name], "--json").json()))


def loop_fields():
    """The fields of what the functions of a loop return."""
    loop = jbeam.load(SCENARIO).build()
    return [
        f"{function.__name__} {name}"
        for function in (jbeam.evaluate, jbeam.rollout)
        for name in function(loop)._fields
    ]


def record_studies(folder):
    """Returns the files that each result saves, and the attributes that it has."""
    files, attributes = {}, {}
    for name, study in STUDIES.items():
        with tempfile.TemporaryDirectory() as scratch:
            result = study()
            files[name] = sorted(path.name for path in result.save(scratch))
            (folder / f"{name}.nc").write_bytes(Path(scratch, "result.nc").read_bytes())
        (folder / f"{name}.json").write_text(result.to_json() + "\n")
        attributes[name] = [item for item in RESULT_ATTRIBUTES if hasattr(type(result), item)]
    return {"files": files, "attributes": attributes}


def record_scenarios(folder):
    """Scenario files, what each simulates to, and the commands of its C around a cantilever."""
    folder.mkdir()
    for name, scenario in EXPORTED.items():
        (folder / f"{name}.toml").write_text(scenario.to_toml(), encoding="utf-8")
    for name in ROBUSTLY_TUNED:
        with tempfile.TemporaryDirectory() as scratch:
            jbeam.tune(name, robust=True).save(scratch)
            (folder / f"tuned-{name}.toml").write_bytes(Path(scratch, "tuned.toml").read_bytes())
    attenuations = {}
    for file in sorted(folder.glob("*.toml")):
        attenuations[file.stem] = jbeam.simulate(file).runs[0]["attenuation_db"]
        if jbeam.load(file)["plant.kind"] == "cantilever":
            record_commands(file)
    (folder / "attenuations.json").write_text(json.dumps(attenuations, indent=1) + "\n")


def record_commands(file):
    arrays = {}
    for precision in firmware.PRECISIONS:
        with tempfile.TemporaryDirectory() as scratch:
            firmware.export(file, precision, scratch)
            commands, faults = firmware.commands_and_faults(file, Path(scratch))
        arrays |= {f"{precision} commands": commands, f"{precision} faults": faults}
    np.savez_compressed(file.with_suffix(".npz"), **arrays)


def record(folder):
    folder.mkdir()
    offered = interface() | record_studies(folder)
    offered["printed"] = {name: printed_fields(name) for name in PRINTING}
    offered["loop"] = loop_fields()
    (folder / "interface.json").write_text(json.dumps(offered, indent=1) + "\n")
    published = [round(run["attenuation_db"], 4) for run in jbeam.reproduce().runs]
    (folder / "attenuations.json").write_text(json.dumps(published) + "\n")
    record_scenarios(folder / "scenarios")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
