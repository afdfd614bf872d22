"""Runs every study of docs/reproduction.md."""

from experiments.findings import delay_window, estimator_window, shared_setting

for study in (estimator_window, delay_window, shared_setting):
    study.main()
