"""What users call: each binds, reads, plans, runs and reports."""
