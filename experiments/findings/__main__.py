"""Runs every study of docs/findings.md."""

from experiments.findings import delay_window, estimator_window, robust_tuning, shared_setting

for study in (estimator_window, delay_window, shared_setting, robust_tuning):
    study.main()
