"""The studies behind docs/findings.md. Two of them read the cells that `tuned_tables` saved."""
