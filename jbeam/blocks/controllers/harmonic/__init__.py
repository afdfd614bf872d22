"""The harmonic controller and its parts. docs/harmonic.md explains them."""
