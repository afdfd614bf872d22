"""What users do with a scenario: simulate, sweep, tune, inspect and study its sensitivity."""
