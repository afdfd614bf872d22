"""Tunes the example structures: a table of docs/your-structure.md."""

import jbeam
from experiments import public_models
from experiments.pages import markdown, write_table
from jbeam.results.tables import format_value

_NAMES = ("ruler", "two-by-two", "cubic-spring", "building", "beam")
_FIGURES = ("before_db", "sustained_db", "validated_db", "limit_db")


def main() -> None:
    rows = []
    for name in _NAMES:
        (run,) = jbeam.tune(public_models.scenario(name), budget=500).runs
        rows.append([f"`{name}.toml`", *(format_value(run[key], "z.1f") for key in _FIGURES)])
        print(*rows[-1], flush=True)
    headings = ["Scenario", "Given (dB)", "Sustained", "Validated", "Limit"]
    write_table("structures", markdown(headings, rows))


if __name__ == "__main__":
    main()
