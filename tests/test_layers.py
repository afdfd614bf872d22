"""Imports run one way, as docs/architecture.md lists the layers."""

import ast
from pathlib import Path

import jbeam

PACKAGE = Path(jbeam.__file__).parent
LAYERS = [
    "errors history kernels limits settings status version xla",
    "actuators controllers disturbances filters plants reference sensors",
    "loop metrics rollouts",
    "io",
    "scenario",
    "studies",
    "plots",
    "cli __init__ __main__",
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}


def upward_imports(path):
    own, tree = path.relative_to(PACKAGE).parts[0].removesuffix(".py"), ast.parse(path.read_bytes())
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jbeam"):
            for target in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                draws_on_request = (own, target) == ("studies", "plots") and node not in tree.body
                if RANK[target] > RANK[own] and not draws_on_request:
                    yield f"{path.name} imports {target}"


def test_no_module_imports_from_a_higher_layer():
    assert [found for path in PACKAGE.rglob("*.py") for found in upward_imports(path)] == []


def test_the_api_page_names_everything_public():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in jbeam.__all__ if name not in page] == []
