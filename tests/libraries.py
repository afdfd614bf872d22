"""Finds what jbeam takes from other libraries' internals, and takes it away."""

import ast
import builtins
import re
import sys
from pathlib import Path

import jbeam
from jbeam import compiler

PACKAGE = Path(jbeam.__file__).parent
BUILT_ON_INTERNALS = ("jbeam.compiler.executables", "jbeam.compiler.kernels")
_PRIVATE = re.compile(
    r"\.(_[a-z]|(experimental|extend|interpreters|internal)\b)|^(jax\.|jaxlib\.)(core|lib|cpu)\b"
)


def modules():
    """The syntax tree of each of jbeam's modules, by its name."""
    return {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): ast.parse(path.read_bytes())
        for path in PACKAGE.rglob("*.py")
    }


def imported(nodes):
    """The module and the full name of each thing that these statements import."""
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from ((alias.name, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((node.module, f"{node.module}.{alias.name}") for alias in node.names)


def private_in(tree):
    """The modules of other libraries from which a tree imports something private."""
    foreign = [pair for pair in imported(ast.walk(tree)) if not pair[0].startswith("jbeam")]
    return sorted({module for module, name in foreign if _PRIVATE.search(name)})


def private_imports(module):
    source = PACKAGE.parent.joinpath(*module.split(".")).with_suffix(".py")
    found = private_in(ast.parse(source.read_bytes()))
    assert found
    return found


def withdraw(module, monkeypatch):
    """jbeam can no longer import `module`, as if its library had dropped it."""
    usual = builtins.__import__

    def refusing(name, globals=None, *arguments, **options):
        if name == module and globals["__name__"].startswith("jbeam."):
            raise ModuleNotFoundError(f"No module named {module!r}")
        return usual(name, globals, *arguments, **options)

    monkeypatch.setattr(builtins, "__import__", refusing)
    for user in BUILT_ON_INTERNALS:
        usual(user)  # So that the monkeypatch puts this very module back.
        monkeypatch.delitem(sys.modules, user)
        monkeypatch.delattr(compiler, user.rpartition(".")[2])
