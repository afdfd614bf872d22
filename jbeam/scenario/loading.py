"""Finds and reads scenario files."""

import contextlib
import difflib
import itertools
import os
import re
import tomllib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jbeam import limits
from jbeam.errors import InputError, JbeamWarning, suggestion
from jbeam.readers.text import read_text
from jbeam.scenario.fields import ARRAY
from jbeam.scenario.scenario import Scenario, overlay

PAPER_CASES = ("displacement", "acceleration-lowpass", "acceleration-estimator")
BUILT_IN = (*PAPER_CASES, "piezo-beam")
ScenarioLike = Scenario | str | os.PathLike[str] | Mapping[str, Any]

# A table that sets two or more of these keys describes a beam of the user's own.
_BEAM_KEYS = {"length", "width", "thickness", "mass", "youngs_modulus"}
# A message suggests at most so many files.
_MOST_OFFERED = 4
# No scenario nests deeper than a few levels. Far deeper ones exhaust the parser's time and stack.
_DEEPEST = 16
_TEXT_OR_COMMENT = re.compile(r'"(?:[^"\\\n]|\\.)*+"?|\'[^\'\n]*+\'?|#.*')
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{_DEEPEST}}}")


def load(scenario: ScenarioLike, values: Mapping[str, Any] | None = None) -> Scenario:
    """Read and validate a scenario.

    Args:
        scenario: The name of a built-in scenario, the path of a TOML file, nested dictionaries
            with the same keys as such a file, or a `Scenario`. Values are in SI units.
        values: Changes by dotted key, as `Scenario.set` takes them. They apply before validation.

    Returns:
        The `Scenario`, which every study accepts.

    Raises:
        InputError: If the file or a key is wrong. The message names it, and the remedy.

    Example:
        >>> import jbeam
        >>> scenario = jbeam.load("piezo-beam", {"disturbance.frequency": 25.0})
        >>> scenario["plant.length"], scenario["disturbance.frequency"]
        (0.3, 25.0)
    """
    if isinstance(scenario, Scenario):
        return scenario.set(values) if values else scenario
    opened: list[Path] = []
    if isinstance(scenario, Mapping):
        source = "scenario"
        data = _with_base(scenario, Path.cwd(), source, opened)
    else:
        source = os.fspath(scenario)
        data = _read(source, Path.cwd(), opened)
    loaded = Scenario(overlay(data, values or {}, Path.cwd()), source)
    loaded.origins = tuple(opened)
    return loaded


def _read(name: str, folder: Path, opened: list[Path]) -> dict[str, Any]:
    """The file's data over that of its bases. Each file that is read joins `opened`."""
    path = Path(__file__).parent / "builtin" / f"{name}.toml" if name in BUILT_IN else folder / name
    where = f"{opened[-1]}: base = " if opened else ""
    # `Path.exists` raises on an overlong name.
    if not os.path.exists(path) or path.is_dir():  # noqa: PTH110
        hint = _hint(name, path)
        raise InputError(f"{where}{name} is neither a file nor a built-in scenario. {hint}")
    if ARRAY.matches(name) and path.suffix.lower() != ".txt":
        raise InputError(
            f"{where}{name} is a data file, not a scenario. Write a TOML file whose [plant] table "
            "has a `kind` and names it as `file`; docs/your-structure.md has examples."
        )
    if path.resolve() in opened:
        raise InputError(f"{name}: base leads back to this file. Name another base.")
    data = _parse(name, read_text(path, limits.MAX_SCENARIO_BYTES))
    opened.append(path.resolve())
    return _with_base(data, path.parent, name, opened)


def _parse(name: str, text: str) -> dict[str, Any]:
    """The data of a TOML text that is not nested too deeply."""
    # Dots and brackets inside strings and comments nest nothing.
    bare = _TEXT_OR_COMMENT.sub("x", text)
    if _LONG_KEY.search(bare):
        raise _too_deep(name)
    try:
        data = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{name} is not valid TOML: {error}. Write decimals with a point, and text in "
            "straight quotes; use / in paths. `jbeam show displacement` prints an example."
        ) from None
    steps = (1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare))
    if max(itertools.accumulate(steps), default=0) > _DEEPEST:
        raise _too_deep(name)
    return data


def _too_deep(name: str) -> InputError:
    return InputError(
        f"{name}: a key or a value is nested more than {_DEEPEST} levels deep. A key has at most "
        "two parts, as plant.length has."
    )


def _hint(name: str, path: Path) -> str:
    """What may have been meant by a name that is no file."""
    with contextlib.suppress(OSError, ValueError):
        if path.is_dir() and (inside := sorted(path.glob("*.toml"))):
            files = ", ".join(str(Path(name) / file.name) for file in inside[:_MOST_OFFERED])
            return f"It is a directory. Name a file in it: {files}."
        wanted = path.name.removesuffix(".toml")
        stems = [file.stem for file in path.parent.glob("*.toml") if file.is_file()]
        if close := difflib.get_close_matches(wanted, stems, n=1, cutoff=0.8):
            return f"Did you mean {Path(name).with_name(close[0] + '.toml')}?"
        if path.is_dir():
            return "It is a directory, with no TOML file in it."
    return "Check the path." if path.suffix else suggestion(name, BUILT_IN)


def _with_base(
    data: Mapping[str, Any], folder: Path, source: str, opened: list[Path]
) -> dict[str, Any]:
    """The data over that of the scenario that its `base` names, relative to `folder`."""
    data = dict(data)
    base = data.pop("base", None)
    if not isinstance(base, str | None):
        raise InputError(f"{source}: base must be text: a built-in name or a file.")
    if base in PAPER_CASES and _is_own_unscaled_cantilever(data.get("plant")):
        warnings.warn(
            f"{source}: this beam inherits the paper's plant.stiffness_scale = 3 from its base, "
            "so its modes are √3 too high for a real beam. Set plant.stiffness_scale = 1.",
            JbeamWarning,
            stacklevel=2,
        )
    inherited = {} if base is None else _read(base, folder, opened)
    return overlay(inherited, data, folder)


def _is_own_unscaled_cantilever(plant: object) -> bool:
    """Whether a `[plant]` table gives another beam, but leaves `stiffness_scale` to its base."""
    if not isinstance(plant, dict) or plant.get("kind", "cantilever") != "cantilever":
        return False
    return len(_BEAM_KEYS & set(plant)) > 1 and "stiffness_scale" not in plant
