"""The validated description of a study. Only `build` and its helpers import JAX.

`loading` reads a file into a `Scenario`, whose keys the `*_table` and `*_tables` modules declare
and `schema` gathers. `checks` and `messages` say what is wrong with it. `assembly` builds its loop,
for which `arrays` reads the user's data. `tunable` and `laws` answer the tuner.
"""
