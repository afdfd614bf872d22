"""The stages of the digital chain: what a stage is, and those around the control law."""
