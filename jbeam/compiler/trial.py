"""The trial of a JAX that jbeam was not tested on. `support.py` runs it in a child process.

Any step may abort that process. So before each one, the verdict that holds if it does is added as
a line to the file that the command line names.
"""

import sys
from collections.abc import Callable, Iterator, Set
from pathlib import Path
from typing import cast

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jbeam.compiler import cache, examples, programs
from jbeam.compiler.operations import KNOWN_OPERATIONS
from jbeam.compiler.precision import float64
from jbeam.compiler.support import OPTIONS, Options, Support
from jbeam.errors import first_line

# Once compiled, a function that is typed for JAX's arrays takes NumPy's too.
_ROWS = cast(Array, np.random.default_rng(0).uniform(0.05, 0.95, (3, 20)))
"""The examples' input stays clear of 0 and 1, where some of their functions have poles."""

_TOLERANCE = 1e-8
"""Results agree within this relative and absolute error, since kernels may round differently."""


def verdicts() -> Iterator[Support]:
    """Try the compiler's options, then the kernels, and then the storing of a program.

    Yields:
        Before each step that may abort, the verdict that holds if it does. The last is final.
    """
    yield Support.refused("they crashed in a trial")
    try:
        options = _accepted_options()
        operations = _try_kernels(options)
    except Exception as error:
        yield Support.refused(f"they failed a trial: {first_line(error)}")
        return
    yield Support(options, operations, stores=False)
    stores = _try_storing(options)
    yield Support(options, operations, stores=stores)


def _accepted_options() -> Options:
    """The options that XLA still takes. It drops some as it moves on, which may do no harm."""
    accepted: Options = {}
    for name, value in OPTIONS.items():
        try:
            probe = jax.jit(jax.numpy.negative, compiler_options={name: value})
            probe(1.0)
        except jax.errors.JaxRuntimeError:
            continue
        accepted[name] = value
    return accepted


def _try_kernels(options: Options) -> list[str]:
    """Run the examples as kernels, and return what a kernel may hold, by this JAX's own names."""
    from jbeam.compiler import kernels

    _check_outermost_is_recognised()
    # This JAX may have renamed an operation, or may build an example from others.
    traced = jax.make_jaxpr(examples.wholly_in_a_kernel)(_ROWS)
    allowed = KNOWN_OPERATIONS | kernels.operations_in(traced)

    without_kernels = jax.jit(examples.wholly_in_a_kernel)(_ROWS)
    _check_example(examples.wholly_in_a_kernel, without_kernels, allowed, options)
    exact_decay = np.exp(-_ROWS)
    _check_example(examples.partly_in_kernels, exact_decay, allowed, options)
    return sorted(allowed)


def _check_outermost_is_recognised() -> None:
    """Raise unless `kernels.is_outermost` is false inside a transformation and true outside."""
    from jbeam.compiler import kernels

    answers_inside: list[bool] = []

    def ask() -> None:
        answers_inside.append(kernels.is_outermost())

    jax.make_jaxpr(ask)()
    if any(answers_inside) or not kernels.is_outermost():
        raise RuntimeError("the outermost transformation is not recognised")


def _check_example(
    example: Callable[[Array], PyTree], expected: PyTree, allowed: Set[str], options: Options
) -> None:
    """Raise unless the example, compiled with kernels, gives the `expected` result for `_ROWS`."""
    from jbeam.compiler import kernels

    with_kernels = kernels.jit(example, allowed, options)
    actual = with_kernels(_ROWS)
    agreements = jax.tree.map(_agree, actual, expected)
    if not all(jax.tree.leaves(agreements)):
        raise ArithmeticError("their results are wrong")


def _agree(actual: ArrayLike, expected: ArrayLike) -> bool:
    return np.allclose(actual, expected, rtol=_TOLERANCE, atol=_TOLERANCE)


def _try_storing(options: Options) -> bool:
    """Whether a stored program gives the right result without being traced again."""
    from jbeam.compiler import kernels

    trace_count = 0

    def counted_sum(rows: Array) -> Array:
        nonlocal trace_count
        trace_count += 1
        return examples.running_sum(rows)

    cache.use_compilation_cache()
    function = kernels.rewritten(counted_sum, KNOWN_OPERATIONS)
    storing = programs.stored_jit(function, options, origin=examples.running_sum)
    storing(_ROWS)
    # Like a later process, a second wrapper has no program in memory and must load it.
    loading = programs.stored_jit(function, options, origin=examples.running_sum)
    total = loading(_ROWS)
    return programs.available() and trace_count == 1 and _agree(total, _ROWS.sum(axis=0))


@float64()
def main(report: Path) -> None:
    """Run the trial.

    Args:
        report: The file that gains a line of JSON for each verdict.
    """
    for verdict in verdicts():
        # The file is closed after each line, because an abort would lose what is still buffered.
        with report.open("a", encoding="utf-8") as file:
            file.write(verdict.to_json() + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
