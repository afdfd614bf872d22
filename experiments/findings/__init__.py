"""The studies behind docs/reproduction.md. Two of them read the cells that `tuned_tables` saved."""
