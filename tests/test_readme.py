"""The README's commands exactly as written, each in a process of its own, from an empty cache."""

import shutil
import subprocess
from pathlib import Path

import pytest

from tests.pages import run_page

README = Path(__file__).parents[1] / "README.md"


@pytest.mark.slow
def test_they_run_on_the_fast_path_with_no_warning(monkeypatch):
    cache = Path("cache").absolute()
    monkeypatch.setenv("XDG_CACHE_HOME", str(cache))
    for name in ("COMPILATION_CACHE_DIR", "PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"):
        monkeypatch.delenv(f"JAX_{name}")
    monkeypatch.delenv("JBEAM_PLAIN_XLA", raising=False)

    def shell(script):
        line = ["bash", "-euo", "pipefail", "-c", script]
        done = subprocess.run(line, capture_output=True, text=True, timeout=1200)
        print(done.stdout, done.stderr)
        assert done.returncode == 0
        assert "warning" not in done.stderr.lower()
        assert "error" not in done.stderr.lower()

    run_page(README.read_text("utf-8"), README.name, shell)
    assert Path("results/tune/tuned.toml").exists()
    # Only programs with kernels are stored under such a name.
    assert list(cache.glob("jbeam/jbeam-*-cache"))
    if shutil.which("cc"):
        shell("cd firmware && cc controller.c controller_selftest.c -lm && ./a.out")
