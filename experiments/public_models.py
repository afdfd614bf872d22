"""The scenarios in `experiments/scenarios`, whose public model files are not in the repository."""

import os
import tomllib
from pathlib import Path

import jbeam

FOLDER = Path(__file__).parent / "scenarios"


def scenario(name: str) -> jbeam.Scenario:
    """Load `name`.toml. JBEAM_PUBLIC_MODELS, if set, replaces the folder `models` beside it."""
    path = FOLDER / f"{name}.toml"
    models = Path(os.environ.get("JBEAM_PUBLIC_MODELS") or FOLDER / "models")
    files = {
        f"{table}.{key}": models / Path(value).name
        for table, keys in tomllib.loads(path.read_text(encoding="utf-8")).items()
        if isinstance(keys, dict)
        for key, value in keys.items()
        if key.endswith("file")
    }
    return jbeam.load(path, files)
