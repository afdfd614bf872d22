"""The design of docs/architecture.md, held to the source. Imports inside functions count too."""

import ast
import graphlib
import re
from pathlib import Path

import jbeam
from tests.libraries import modules

LAYERS = [
    "errors limits settings units version writing",
    "compiler",
    "blocks",
    "loop",
    "linear",
    "readers",
    "models",
    "scenario",
    "execution",
    "results",
    "plots",
    "exporting",
    "studies",
    "cli",
    "__init__ __main__",
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}
TREES = modules()


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in TREES)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            if node.module in TREES:
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                yield from (name if name in TREES else node.module for name in names)


IMPORTS = {module: set(imports(tree)) for module, tree in TREES.items()}


def rank(module):
    return RANK[[*module.split("."), "__init__"][1]]


def test_no_module_imports_from_a_higher_layer():
    pairs = [(module, target) for module, targets in IMPORTS.items() for target in targets]
    assert [pair for pair in pairs if rank(pair[1]) > rank(pair[0])] == []


def test_no_modules_import_each_other_in_a_cycle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(TREES)


def test_the_api_page_names_everything_public():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in jbeam.__all__ if name not in page] == []


def test_no_module_asks_for_the_class_of_another_modules_block():
    homes = {
        node.name: module
        for module, tree in TREES.items()
        for node in tree.body
        if module.startswith("jbeam.blocks") and isinstance(node, ast.ClassDef)
        if not node.name.startswith("Abstract")
    }
    asked = [
        (module, name)
        for module, tree in TREES.items()
        for call in ast.walk(tree)
        if isinstance(call, ast.Call) and ast.unparse(call.func) in ("isinstance", "issubclass")
        for name in re.findall(r"\w+", ast.unparse(call.args[1]))
    ]
    assert "RCAC" in homes and asked
    assert [pair for pair in asked if homes.get(pair[1], pair[0]) != pair[0]] == []


def test_the_core_has_real_types():
    """At most eight lines in a thousand say `Any`. The imports of that name count too."""
    package = Path(jbeam.__file__).parent
    for folder in ("blocks", "compiler", "execution", "exporting", "loop"):
        text = "".join(path.read_text("utf-8") for path in (package / folder).rglob("*.py"))
        assert len(re.findall(r"\bAny\b", text)) <= 8e-3 * text.count("\n"), folder
