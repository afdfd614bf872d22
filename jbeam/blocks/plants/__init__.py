"""Structures as vector fields, and how one sample interval is advanced.

Start with `base`, which says what the loop asks of a plant. The other modules form three groups:

- `linear` and `spring` hold the vector fields.
- `cantilever`, `beam` and `modal` derive a vector field from physical parameters. `beam` rests on
  `flexibility` and `eigenpairs`.
- `transition` samples a linear plant exactly, with the help of `exponential` and `delay_lines`.
  `interval` samples any other plant, with the help of `runge_kutta`.
"""
