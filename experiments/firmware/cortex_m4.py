"""Cross-compiles an export, and runs its self-test under QEMU."""

import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

from experiments.firmware.closed_loop import STRICT

TOOLS = ("arm-none-eabi-gcc", "arm-none-eabi-size", "qemu-system-arm")
TARGET = "-mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard -O2"
_LIBRARY = "-nostartfiles --specs=nano.specs --specs=nosys.specs"


class Measured(NamedTuple):
    wrong_sample: int
    """What the self-test returned."""
    instructions: int
    """Of its longest step."""
    control_instructions: int
    """Of the longest one in which the law is in charge, and not a learner."""
    state_bytes: int
    stack_bytes: int
    flash_bytes: int
    """Of the controller and the library functions that it calls."""


def missing_tools() -> list[str]:
    return [tool for tool in TOOLS if not shutil.which(tool)]


def measure(folder: Path) -> Measured:
    """`folder` holds an export with the default name."""

    def run(line: str) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            line.split(), cwd=folder, capture_output=True, text=True, check=True, timeout=300
        )

    shutil.copy(Path(__file__).with_name("board.c"), folder)
    gcc = f"arm-none-eabi-gcc {TARGET}"
    run(f"{gcc} {STRICT} -DCONTROLLER_SELFTEST_NO_MAIN -c controller.c controller_selftest.c")
    run(f"{gcc} {_LIBRARY} -Wl,--entry=controller_step controller.o -lm -o alone.elf")
    text, data = map(int, run("arm-none-eabi-size alone.elf").stdout.splitlines()[1].split()[:2])
    run(
        f"{gcc} {_LIBRARY} -Wl,--section-start=.vectors=0,--entry=0,--wrap=controller_step "
        "board.c controller.o controller_selftest.o -lm -o board.elf"
    )
    printed = run(
        "qemu-system-arm -machine mps2-an386 -display none -serial none -monitor none -nic none "
        "-semihosting -icount shift=6 -kernel board.elf"
    ).stderr
    wrong, longest, in_control, state, stack = map(int, printed.splitlines()[-1].split())
    return Measured(wrong, longest, in_control, state, stack, text + data)
