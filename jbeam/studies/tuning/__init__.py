"""The tuner: screen in batches, refine with optax, validate on runs it never saw."""
