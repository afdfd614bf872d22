"""Finds and reads scenario files."""

import os
import tomllib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jbeam import limits
from jbeam.errors import InputError, JbeamWarning, suggestion
from jbeam.io.text import read_text
from jbeam.scenario.scenario import Scenario, overlay

BUILT_IN = ("displacement", "acceleration-lowpass", "acceleration-estimator")
ScenarioLike = Scenario | str | os.PathLike[str] | Mapping[str, Any]
_BEAM_KEYS = {"length", "width", "thickness", "mass", "youngs_modulus"}


def load(scenario: ScenarioLike, values: Mapping[str, Any] | None = None) -> Scenario:
    """A validated scenario from a built-in name, a TOML file or nested dictionaries.

    `values` changes it as `Scenario.set` does, before it is validated.
    """
    if isinstance(scenario, Scenario):
        return scenario.set(values) if values else scenario
    if isinstance(scenario, Mapping):
        source, data = "scenario", _with_base(scenario, Path.cwd(), "scenario", ())
    else:
        source = os.fspath(scenario)
        data = _read(source, Path.cwd(), ())
    return Scenario(overlay(data, values or {}, Path.cwd()), source)


def _read(name: str, folder: Path, chain: tuple[Path, ...]) -> dict[str, Any]:
    path = Path(__file__).parent / "builtin" / f"{name}.toml" if name in BUILT_IN else folder / name
    if not os.path.exists(path):  # noqa: PTH110 (`Path.exists` raises on an overlong name)
        hint = "Check the path." if path.suffix else suggestion(name, BUILT_IN)
        where = f"{chain[-1]}: base = " if chain else ""
        raise InputError(f"{where}{name} is neither a file nor a built-in scenario. {hint}")
    if path.resolve() in chain:
        raise InputError(f"{name}: base leads back to this file. Name another base.")
    try:
        data = tomllib.loads(read_text(path, limits.MAX_SCENARIO_BYTES))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{name} is not valid TOML: {error}. Write decimals with a point, and text in "
            "straight quotes; use / in paths. `jbeam show displacement` prints an example."
        ) from None
    return _with_base(data, path.parent, name, (*chain, path.resolve()))


def _with_base(
    data: Mapping[str, Any], folder: Path, source: str, chain: tuple[Path, ...]
) -> dict[str, Any]:
    data = dict(data)
    base = data.pop("base", None)
    if not isinstance(base, str | None):
        raise InputError(f"{source}: base must be text: a built-in name or a file.")
    own_plant = data.get("plant")
    own_beam = isinstance(own_plant, dict) and len(_BEAM_KEYS & set(own_plant)) > 1
    if base in BUILT_IN and own_beam and "stiffness_scale" not in data["plant"]:
        warnings.warn(
            f"{source}: this beam inherits the paper's plant.stiffness_scale = 3 from its base, "
            "so its modes are √3 too high for a real beam. Set plant.stiffness_scale = 1.",
            JbeamWarning,
            stacklevel=2,
        )
    return overlay({} if base is None else _read(base, folder, chain), data, folder)
