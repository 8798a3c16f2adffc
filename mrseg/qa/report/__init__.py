"""A cohort's report."""
