"""jbeam's speed and memory, beside a Numba loop, python-control and SciPy."""
