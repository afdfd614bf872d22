"""Compiles for an A100 with XLA's own compiler for GPUs, which needs no card for that."""

import importlib.util
import os
from pathlib import Path

import equinox as eqx
import jax
from jax.experimental import topologies
from jaxtyping import PyTree

from experiments.gpu_estimate.counting import Cost, sample_cost
from experiments.gpu_estimate.programs import Program
from jbeam.compiler import xla

_CARD = Path(__file__).with_name("a100.txtpb")

_MISSING = (
    "This experiment needs XLA's compiler for GPUs, but no GPU. On Linux, install it with "
    'pip install -e ".[gpu-compiler]", which takes about 0.6 GB.'
)


def absent_card() -> jax.Device:
    """Describe an A100 to JAX. Call this before JAX computes anything, because it sets options.

    Returns:
        A device that JAX can compile for, but not run on.

    Raises:
        SystemExit: If the compiler's packages are not installed.
    """
    _folder_of("jax_cuda12_plugin")
    toolkit = _folder_of("nvidia.cuda_nvcc")
    # The plug-in would look for CUDA's other libraries, which only running a program needs.
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    # Autotuning times its candidates on the card.
    os.environ["XLA_FLAGS"] = f"--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={toolkit}"
    jax.config.update("jax_platforms", "cpu")
    # Starting the CPU's backend also registers the plug-in.
    jax.devices()
    description = _CARD.read_text("utf-8")
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    )
    return topology.devices[0]


def cost_on(device: jax.Device, program: Program, runs: int) -> Cost:
    """Trace and compile a batch as jbeam would for a device, and count one sample of it.

    Args:
        device: From `absent_card`, or any other.
        program: What to compile.
        runs: The size of its batch.

    Returns:
        The cost of a pass through its loops, shared among the samples of that pass.
    """
    with jax.default_device(device):
        text = _compiled_text(program, device)
        return sample_cost(text, runs, xla.steps_a_pass())


def _compiled_text(program: Program, device: jax.Device) -> str:
    """XLA's text of a program after all its passes. No array is sent to the device."""
    arrays, static = eqx.partition(program.arguments, eqx.is_array)
    sharding = jax.sharding.SingleDeviceSharding(device)

    def described(array: jax.Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding)

    @jax.jit
    def of_arrays(arrays: PyTree) -> PyTree:
        return program.function(*eqx.combine(arrays, static))

    return of_arrays.lower(jax.tree.map(described, arrays)).compile().as_text()


def _folder_of(package: str) -> str:
    """Find one of the compiler's packages, or leave with advice."""
    try:
        found = importlib.util.find_spec(package)
    except ModuleNotFoundError:
        # Its parent is missing too.
        found = None
    if found is None or not found.submodule_search_locations:
        raise SystemExit(_MISSING)
    return next(iter(found.submodule_search_locations))
