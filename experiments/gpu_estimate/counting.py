"""Counts the kernels of a sample, and the bytes that they move, in the text of a compiled program.

A run is a loop over segments, which holds a loop over their samples. A gradient has three of those:
the run, its repetition, and the way back. So a sample has a share in a pass of each.
"""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

# These operations only give a buffer another name, so they launch nothing.
_FREE = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast")

_COMPUTATION = re.compile(r"^(?:ENTRY )?%(\S+) .*\{\n((?:.+\n)+?)\}$", re.MULTILINE)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)", re.MULTILINE)
_NAME = re.compile(r"%([\w.-]+)")
_SHAPE = re.compile(r"(?:[a-z]+(\d+)|pred)\[([\d,]*)\]")


class Cost(NamedTuple):
    """What a part of a program takes. The bytes are for each run, and leave out shared arrays."""

    kernels: float
    """A copy counts as one."""
    whole_bytes: float
    """The sizes of all the operands and results of those kernels."""
    moved_bytes: float
    """The same, but an array of which a kernel only looks up or replaces a row counts that row."""


class _Instruction(NamedTuple):
    """One line of XLA's text."""

    operation: str
    run_bytes: float
    """The size of its result for each run."""
    operands: list[str]
    attributes: str


_Computation = dict[str, _Instruction]
_Program = dict[str, _Computation]


def sample_cost(text: str, runs: int, samples_a_pass: int) -> Cost:
    """Count what one sample of a batch takes. Of two branches, the costlier one counts.

    Args:
        text: The program after all of XLA's passes.
        runs: The size of the batch. An array whose size is no multiple of it is taken as shared.
        samples_a_pass: How far the inner loops are unrolled.

    Returns:
        The sum over the innermost loops that lie in another loop.

    Raises:
        ValueError: If the program has no such loop.
    """
    program = {name: _parsed(lines, runs) for name, lines in _COMPUTATION.findall(text)}
    loops = [body for computation in program.values() for body in _loop_bodies(computation)]
    nested = [body for outer in loops for body in _loop_bodies(program[outer])]
    innermost = [body for body in nested if not _loop_bodies(program[body])]
    if not innermost:
        raise ValueError("The program has no loop over samples inside a loop over segments.")
    one_pass = _total(_cost(program, program[body]) for body in innermost)
    return Cost(*(figure / samples_a_pass for figure in one_pass))


def _parsed(lines: str, runs: int) -> _Computation:
    return {
        name: _Instruction(operation, _run_bytes(shape, runs), _NAME.findall(operands), attributes)
        for name, shape, operation, operands, attributes in _INSTRUCTION.findall(lines)
    }


def _run_bytes(shape: str, runs: int) -> float:
    """The bytes that an array, or a tuple of them, holds for each run."""
    total = 0.0
    for bits, dimensions in _SHAPE.findall(shape):
        size = math.prod(int(length) for length in dimensions.split(",") if length)
        # A truth value names no width, and takes a byte.
        entry_bytes = int(bits) / 8 if bits else 1
        if size % runs == 0:
            total += size / runs * entry_bytes
    return total


def _loop_bodies(computation: _Computation) -> list[str]:
    attributes = " ".join(each.attributes for each in computation.values())
    return re.findall(r"body=%([\w.-]+)", attributes)


def _total(costs: Iterable[Cost]) -> Cost:
    kernels, whole_bytes, moved_bytes = zip(Cost(0, 0, 0), *costs, strict=True)
    return Cost(sum(kernels), sum(whole_bytes), sum(moved_bytes))


def _cost(program: _Program, computation: _Computation) -> Cost:
    """The cost of one pass through a computation that has no loop."""
    costs = []
    for instruction in computation.values():
        if instruction.operation in _FREE:
            continue
        mentioned = _NAME.findall(instruction.attributes)
        called = [program[name] for name in mentioned if name in program]
        if instruction.operation in ("conditional", "call"):
            costs.append(max(_cost(program, branch) for branch in called))
            continue
        read_bytes = sum(computation[name].run_bytes for name in set(instruction.operands))
        whole_bytes = read_bytes + instruction.run_bytes
        untouched_bytes = sum(map(_untouched_bytes, called))
        costs.append(Cost(1, whole_bytes, whole_bytes - untouched_bytes))
    return _total(costs)


def _untouched_bytes(kernel: _Computation) -> float:
    """How much of its operands and results a kernel leaves alone, because it takes single rows."""
    total = 0.0
    for name, operand in kernel.items():
        if operand.operation != "parameter":
            continue
        users = _users(kernel, name)
        operations = [user.operation for user in users]
        if set(operations) == {"dynamic-slice"}:
            rows_bytes = sum(user.run_bytes for user in users)
            total += max(operand.run_bytes - rows_bytes, 0)
        elif operations == ["dynamic-update-slice"]:
            # XLA writes the row in place, and neither reads the array nor writes the rest of it.
            # If the operand is itself the row, nothing is left alone.
            row_bytes = kernel[users[0].operands[1]].run_bytes
            if row_bytes < operand.run_bytes:
                total += 2 * operand.run_bytes - row_bytes
    return total


def _users(kernel: _Computation, name: str) -> list[_Instruction]:
    """The instructions that read a value, under any of its names."""
    users = []
    for user_name, user in kernel.items():
        if name in user.operands:
            users += _users(kernel, user_name) if user.operation == "bitcast" else [user]
    return users
