"""jbeam's tuner beside general-purpose optimisers."""
