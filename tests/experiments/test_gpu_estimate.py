"""The counts, on programs for the CPU, so that the compiler for GPUs need not be installed."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from experiments.gpu_estimate import a100, programs

RUNS, SAMPLES = 509, 100
ROWS = np.ones((RUNS, 10), np.float32)
ROW_BYTES = 10 * 4


def cost_of(program):
    return a100.cost_on(jax.devices("cpu")[0], program, RUNS)


def in_segments(step):
    def run(state, gain):
        def segment(state, _):
            return lax.scan(lambda x, _: step(x, gain), state, length=SAMPLES)

        return lax.scan(segment, state, length=3)

    return programs.Program(jax.vmap(run), (ROWS, ROWS))


def test_a_step_of_one_fused_operation_moves_its_operands_and_its_result():
    cost = cost_of(in_segments(lambda x, gain: (jnp.sin(x) * gain, None)))
    # It reads two rows, and writes one. The loop's counter adds a kernel or two.
    assert cost.whole_bytes == cost.moved_bytes == 3 * ROW_BYTES
    assert 2 <= cost.kernels <= 3


def test_a_record_counts_whole_among_the_operands_but_only_its_new_row_moves():
    cost = cost_of(in_segments(lambda x, gain: (jnp.sin(x) * gain, x)))
    assert cost.whole_bytes - cost.moved_bytes == (2 * SAMPLES - 1) * ROW_BYTES


def test_a_program_without_segments_is_refused():
    with pytest.raises(ValueError, match="no loop over samples"):
        cost_of(programs.Program(jnp.sin, (ROWS,)))


def test_without_the_compiler_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax_cuda12_plugin", None)
    with pytest.raises(SystemExit, match="gpu-compiler"):
        a100.absent_card()


@pytest.mark.slow
@pytest.mark.parametrize(
    "batch", [lambda: programs.sweep(RUNS, "float64"), lambda: programs.gradients(RUNS)]
)
def test_each_batch_compiles_to_loops_that_can_be_counted(batch):
    cost = cost_of(batch().on_gpu())
    # A sample reads and writes a covariance of at least 32 by 32.
    assert cost.moved_bytes > 2 * 32 * 32 * 8
