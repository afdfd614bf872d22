"""The controller that learns its own rig: its defaults, and the tables of docs/learning.md."""
