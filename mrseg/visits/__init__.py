"""This package fits one person's visits together: their template, atrophy and lesion change."""
