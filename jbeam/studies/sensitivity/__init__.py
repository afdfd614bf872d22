"""How much each setting matters, and how far a tuning can be trusted: one analysis a file."""
