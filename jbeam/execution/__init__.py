"""Many runs: grids, batches, devices, clusters and checkpoints.

A study's runs pass through these modules, in this order:

1. `grid` or `uncertainty` lists the values that some scenario keys take in each run.
2. `runs` validates those values, and sorts the runs into chunks that share a loop.
3. `scheduling` cuts the chunks into tasks, which `cluster` runs here or on an executor.
4. `batch` evaluates the runs of one task, and `devices` spreads them over cores or GPUs.
5. `checkpoint` stores the finished tasks under the sweep's `fingerprint`.

A tuning runs the same function of `batch` on the loops of `rigs`, which `uncertainty` places. Its
jobs are many and small, so for a GPU `gathering` first joins them.
"""
