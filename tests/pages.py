"""Runs the examples of a page in order, in the current folder, as a reader would."""

import re
import shlex
import subprocess
import textwrap
from pathlib import Path

from jbeam.cli import main

FENCE = re.compile(
    r"^(?P<indent> *)```(?P<language>\w+)(?P<options>[^\n]*)\n(?P<code>.*?)^(?P=indent)```",
    re.MULTILINE | re.DOTALL,
)
TITLE = re.compile(r'title="([^"]+)"')
SET_UP = re.compile(
    r"^(make|git|cd jbeam|source|\.|\S*pip|\S*python3? -m (pip|venv))( .*)?$", re.MULTILINE
)
PLAIN_COMMAND = re.compile(r"jbeam [^|&;<>$`*]*")


def run_page(text, name, shell):
    namespace = {"__name__": "__main__"}
    for block in FENCE.finditer(text):
        code = textwrap.dedent(block["code"])
        if title := TITLE.search(block["options"]):
            Path(title[1]).write_text(code, encoding="utf-8")
        if block["language"] == "python":
            lines_above = "\n" * text.count("\n", 0, block.start("code"))
            exec(compile(lines_above + code, name, "exec"), namespace)
        elif block["language"] == "bash":
            shell(SET_UP.sub("", code.replace("\\\n", " ")))


def run_shell(script):
    commands = [line for line in script.splitlines() if line.strip() and not line.startswith("#")]
    if not all(PLAIN_COMMAND.fullmatch(command) for command in commands):
        subprocess.run(["bash", "-euo", "pipefail", "-c", script], check=True, timeout=600)
        return
    # In this process, a command need not import JAX and trace its programs again.
    for command in commands:
        status = main(shlex.split(command, comments=True)[1:])
        assert not status, f"`{command}` exited with status {status}"
