"""Checking results: figures, quality measures, comparisons and the cohort's report."""
