"""Recursive least squares, with one algorithm for each precision, and its forgetting."""
