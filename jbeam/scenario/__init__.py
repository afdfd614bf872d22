"""The validated description of a study. Only `build` and its helpers import JAX."""
