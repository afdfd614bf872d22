"""The trial of a JAX that jbeam was not tested on. `support.py` runs it in a child process.

Any step may abort that process. So before each one, the verdict that holds if it does is added as
a line to the file that the command line names.
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jbeam.compiler import cache, examples, programs
from jbeam.compiler.operations import KNOWN_OPERATIONS
from jbeam.compiler.precision import float64
from jbeam.compiler.support import OPTIONS, Options, Support
from jbeam.errors import first_line

_ROWS = np.random.default_rng(0).uniform(0.05, 0.95, (3, 20))
_TOLERANCE = 1e-8


def verdicts() -> Iterator[Support]:
    """What is known so far, after each step."""
    yield Support({}, [], refusal="they crashed in a trial")
    try:
        options = _accepted_options()
        operations = _try_kernels(options)
    except Exception as error:
        yield Support({}, [], refusal=f"they failed a trial: {first_line(error)}")
        return
    yield Support(options, operations)
    yield Support(options, operations, stores=_try_storing(options))


def _accepted_options() -> Options:
    """XLA drops options as it moves on, and the kernels may do without them."""
    accepted: Options = {}
    for name, value in OPTIONS.items():
        try:
            jax.jit(jax.numpy.negative, compiler_options={name: value})(1.0)
        except jax.errors.JaxRuntimeError:
            continue
        accepted[name] = value
    return accepted


def _try_kernels(options: Options) -> list[str]:
    """Run the examples as kernels. Returns what a kernel may hold, by this JAX's own names."""
    from jbeam.compiler import kernels

    seen_inside: list[bool] = []
    jax.make_jaxpr(lambda: seen_inside.append(kernels.is_outermost()))()
    if any(seen_inside) or not kernels.is_outermost():
        raise RuntimeError("the outermost transformation is not recognised")
    traced = jax.make_jaxpr(examples.wholly_in_a_kernel)(_ROWS)
    allowed = KNOWN_OPERATIONS | kernels.operations_in(traced)
    cases = [
        (examples.wholly_in_a_kernel, jax.jit(examples.wholly_in_a_kernel)(_ROWS)),
        (examples.partly_in_kernels, np.exp(-_ROWS)),
    ]
    for example, expected in cases:
        fast = eqx.filter_jit(kernels.rewritten(example, allowed), compiler_options=options)  # type: ignore[call-overload]
        if not all(jax.tree.leaves(jax.tree.map(_agree, fast(_ROWS), expected))):
            raise ArithmeticError("their results are wrong")
    return sorted(allowed)


def _agree(actual: Array, expected: Array) -> bool:
    return np.allclose(actual, expected, rtol=_TOLERANCE, atol=_TOLERANCE)


def _try_storing(options: Options) -> bool:
    """Whether a stored program gives the right result without being traced again."""
    from jbeam.compiler import kernels

    traces = 0

    def counted(rows: Array) -> Array:
        nonlocal traces
        traces += 1
        return examples.running_sum(rows)

    cache.use_compilation_cache()
    function = kernels.rewritten(counted, KNOWN_OPERATIONS)
    programs.stored_jit(function, options, examples.running_sum)(_ROWS)
    loaded = programs.stored_jit(function, options, examples.running_sum)(_ROWS)
    return programs.available() and traces == 1 and _agree(loaded, _ROWS.sum(axis=0))


@float64()
def main(report: Path) -> None:
    for verdict in verdicts():
        with report.open("a", encoding="utf-8") as file:
            file.write(json.dumps(verdict._asdict()) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
