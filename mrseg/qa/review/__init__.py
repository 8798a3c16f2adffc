"""What reviewers of a cohort work with: its rows, the outliers among them, and their ratings."""
