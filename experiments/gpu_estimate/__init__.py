"""Compiles batches for an A100 without one, and estimates its speed from their programs."""
