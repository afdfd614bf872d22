"""jbeam leaves other libraries as they are, and needs none of their internals to start."""

import ast

import pytest

from tests.command import python
from tests.libraries import BUILT_ON_INTERNALS, imported, modules, private_in

TREES = modules()


def test_only_the_modules_with_a_fallback_import_anything_private():
    assert sorted(name for name, tree in TREES.items() if private_in(tree)) == [*BUILT_ON_INTERNALS]


def test_no_module_imports_those_as_it_loads():
    early = [
        (name, target)
        for name, tree in TREES.items()
        for pair in imported(tree.body)
        for target in pair
        if target in BUILT_ON_INTERNALS
    ]
    assert early == []


def test_no_module_touches_the_table_of_modules_or_assigns_into_a_library():
    found = []
    for name, tree in TREES.items():
        plain_imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import)]
        libraries = {item.asname or item.name for node in plain_imports for item in node.names}
        libraries -= {"os", "sys", "warnings"}  # The command sets up its own process with these.
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute | ast.Subscript):
                text = ast.unparse(node)
                assigned = isinstance(node.ctx, ast.Store) and text.partition(".")[0] in libraries
                if assigned or text == "sys.modules":
                    found.append((name, text))
    assert found == []


@pytest.mark.slow
def test_a_command_hides_no_module_and_changes_no_librarys_settings(small_file):
    script = """
import sys
import jax, matplotlib, numpy, xarray
from jbeam.cli import main

def settings():
    plots = {key: value for key, value in matplotlib.rcParams.items() if key != "backend"}
    return jax.config.values | plots | numpy.geterr() | dict(xarray.get_options())

before = settings()
status = main()
after = settings()
hidden = [name for name, module in sys.modules.items() if module is None]
print(status, hidden, [key for key in before if before[key] != after[key]])
"""
    outcome = python(script, "simulate", small_file, "--out", "run")
    assert outcome.out.splitlines()[-1] == "0 [] []", outcome.err
