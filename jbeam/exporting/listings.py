"""Asks each stage of a digital chain what it declares in C, and adds up the memory and the work."""

import inspect
from pathlib import Path

import numpy as np

from jbeam.blocks.stages.base import Phase
from jbeam.blocks.stages.listing import Destination, Listing, Work
from jbeam.errors import InputError
from jbeam.loop.chain import DigitalChain

# A step on a Cortex-M4F is estimated to take this many cycles before any arithmetic.
_CYCLES_A_STEP = 500
# A multiply-add takes this many, with its loads and its share of the loop.
_CYCLES_A_MULTIPLY_ADD = 10
# A division takes this many.
_CYCLES_A_DIVISION = 14
# The stack holds about this many bytes for a step's calls and single variables.
_FRAME_BYTES = 256


def list_stages(chain: DigitalChain, destination: Destination) -> list[Listing]:
    """Fill a listing for each stage.

    Args:
        chain: Prepared in float64, with NumPy's arrays.
        destination: What the C is written for.

    Returns:
        The listings in the chain's order. Each holds those of its own parts.
    """
    stages = [
        Listing(name, stage.written_in_c, destination)
        for name, stage in zip(chain.names, chain.stages, strict=True)
    ]
    names = [listing.name for listing in all_parts(stages)]
    for listing in all_parts(stages):
        template_file(listing)
        if names.count(listing.name) > 1:
            raise InputError(f"Two parts of the chain are named {listing.name}. Rename one.")
    return stages


def all_parts(stages: list[Listing]) -> list[Listing]:
    """List every block of a chain.

    Args:
        stages: From `list_stages`.

    Returns:
        The stages and all their parts, each after the ones that it holds.
    """
    return [listing for stage in stages for listing in stage.with_parts()]


def template_file(listing: Listing) -> Path:
    """Find the C template of a block.

    Args:
        listing: The block's.

    Returns:
        The file. It lies beside the module of the class that names it, or in the working folder if
        that class comes from a notebook or a prompt.
    """
    name = type(listing.block).__name__
    # A subclass with its own `step` must not inherit a template that knows nothing of it.
    owner = next(
        base for base in type(listing.block).__mro__ if {"c_template", "step"} & set(vars(base))
    )
    if (template := vars(owner).get("c_template")) is None:
        raise InputError(
            f"{name} has no C template, so it cannot be exported. Give the class a `c_template` "
            'and a `declare` method, as the page "Your controller" of the manual shows. A linear '
            'law can also be exported as controller.kind = "linear", with its matrices.'
        )
    try:
        folder = Path(inspect.getfile(owner)).parent
    except (OSError, TypeError):
        folder = Path()
    if not (folder / template).is_file():
        raise InputError(
            f"{name}.c_template names {folder / template}, which is no file. Put the template "
            "there, or give its whole path."
        )
    return folder / template


def has_memory(listing: Listing) -> bool:
    """Tell whether a block needs a struct in C.

    Args:
        listing: The block's.

    Returns:
        Whether it, or any part of it, keeps something from one sample to the next.
    """
    return any(part.fields for part in listing.with_parts())


def _total_work(stages: list[Listing], destination: Destination) -> Work:
    """The work of the longest step. Its stack includes the signals that pass down the chain."""
    signals = Work(stack=destination.sensors + 2 * destination.actuators + 1)

    def work_in(phase: Phase) -> Work:
        parts = [listing for listing in all_parts(stages) if listing.only_while in (None, phase)]
        each = [signals, *(listing.work for listing in parts)]
        return Work(*map(sum, zip(*each, strict=True)))

    return Work(*map(max, zip(*map(work_in, Phase), strict=True)))


def costs(stages: list[Listing], destination: Destination, clock: float) -> dict[str, float]:
    """Estimate what a chain takes on a processor.

    Args:
        stages: From `list_stages`.
        destination: What the C is written for.
        clock: The processor's, in MHz.

    Returns:
        The memory in bytes, a step's work, and the samples a second that the clock would allow, by
        their names in an export's result.
    """
    real = np.dtype(destination.precision)
    work = _total_work(stages, destination)
    constants = [item for listing in all_parts(stages) for item in listing.constants.values()]
    cycles = (
        _CYCLES_A_STEP
        + _CYCLES_A_MULTIPLY_ADD * work.multiply_adds
        + _CYCLES_A_DIVISION * work.divisions
    )
    return {
        "state_bytes": _state_layout(stages, destination).itemsize,
        "constant_bytes": real.itemsize * sum(item.value.size for item in constants),
        "stack_bytes": _FRAME_BYTES + real.itemsize * work.stack,
        "multiply_adds": work.multiply_adds,
        "divisions": work.divisions,
        "clock_mhz": float(clock),
        "highest_rate": 1e6 * clock / cycles,
    }


def _state_layout(stages: list[Listing], destination: Destination) -> np.dtype:
    """The header's state, which NumPy pads as a C compiler does."""
    members = [_layout(stage) for stage in stages if has_memory(stage)]
    applied = np.dtype((destination.precision, (destination.actuators,)))
    faults = phase = np.dtype(np.uint32)
    return _struct([*members, applied, faults, phase])


def _layout(listing: Listing) -> np.dtype:
    """One block's memory: its parts, and then its own fields."""
    members = [_layout(part) for part in listing.parts if has_memory(part)]
    for field in listing.fields.values():
        number = "int32" if field.whole else listing.precision
        members.append(np.dtype((number, listing.lengths(field.shape))))
    return _struct(members)


def _struct(members: list[np.dtype]) -> np.dtype:
    return np.dtype([("", member) for member in members], align=True)
