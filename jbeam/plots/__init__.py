"""Figures. Each function takes a result's dataset and returns Matplotlib figures."""
