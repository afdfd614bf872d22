"""The scripts behind every figure and table in the docs."""
