"""Remakes every figure and table in the docs, or those of the scripts that are named."""

import argparse
import ast
import pkgutil
import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).parent


def scripts() -> list[str]:
    """The modules that define `main`, and the packages that can be run."""

    def runs(module: pkgutil.ModuleInfo) -> bool:
        if module.ispkg:
            return (FOLDER / module.name / "__main__.py").exists()
        body = ast.parse((FOLDER / f"{module.name}.py").read_bytes()).body
        return any(isinstance(node, ast.FunctionDef) and node.name == "main" for node in body)

    modules = pkgutil.iter_modules([str(FOLDER)])
    names = [module.name for module in modules if module.name != "__main__" and runs(module)]
    return sorted(names, key="findings".__eq__)  # They read what the others saved.


def main() -> None:
    known = scripts()
    parser = argparse.ArgumentParser("python -m experiments", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"from: {', '.join(known)}")
    names = parser.parse_args().names or known
    if unknown := sorted(set(names) - set(known)):
        parser.error(f"no script is named {unknown[0]}. Choose from: {', '.join(known)}.")
    failed = []
    for name in names:
        print(f"experiments.{name}", flush=True)
        # A process each, so that no script's timings or JAX set-up depend on another's.
        command = [sys.executable, "-m", f"experiments.{name}"]
        if subprocess.run(command, cwd=FOLDER.parent).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
