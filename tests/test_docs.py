"""Runs the examples of each page in order, in one empty folder, as a reader would."""

import re
import shlex
import subprocess
import textwrap
from pathlib import Path

import jax
import pytest

from jbeam.cli import main

ROOT = Path(__file__).parents[1]
FENCE = re.compile(
    r"^(?P<indent> *)```(?P<language>\w+)(?P<options>[^\n]*)\n(?P<code>.*?)^(?P=indent)```",
    re.MULTILINE | re.DOTALL,
)
TITLE = re.compile(r'title="([^"]+)"')
SET_UP = re.compile(
    r"^(make|git|cd jbeam|source|\.|\S*pip|\S*python3? -m (pip|venv))( .*)?$", re.MULTILINE
)
PLAIN_COMMAND = re.compile(r"jbeam [^|&;<>$`*]*")


def run_page(text, name):
    namespace = {"__name__": "__main__"}
    for block in FENCE.finditer(text):
        code = textwrap.dedent(block["code"])
        if title := TITLE.search(block["options"]):
            Path(title[1]).write_text(code, encoding="utf-8")
        if block["language"] == "python":
            lines_above = "\n" * text.count("\n", 0, block.start("code"))
            exec(compile(lines_above + code, name, "exec"), namespace)
        elif block["language"] == "bash":
            run_shell(SET_UP.sub("", code.replace("\\\n", " ")))


def run_shell(script):
    commands = [line for line in script.splitlines() if line.strip() and not line.startswith("#")]
    if not all(PLAIN_COMMAND.fullmatch(command) for command in commands):
        subprocess.run(["bash", "-euo", "pipefail", "-c", script], check=True, timeout=600)
        return
    # In this process, a command need not import JAX and trace its programs again.
    for command in commands:
        status = main(shlex.split(command, comments=True)[1:])
        assert not status, f"`{command}` exited with status {status}"


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_the_examples_run(page):
    jax.config.update("jax_enable_x64", False)
    run_page(page.read_text(encoding="utf-8"), str(page))


@pytest.mark.parametrize(
    ("language", "code", "error"),
    [
        ("python", "1 / 0", ZeroDivisionError),
        ("bash", "make demo\nfalse | cat", subprocess.CalledProcessError),
        ("bash", "jbeam show no-such-scenario", AssertionError),
    ],
)
def test_a_broken_example_is_noticed(language, code, error):
    with pytest.raises(error):
        run_page(f"Text.\n\n```{language}\n{code}\n```\n", "page.md")
