"""Every number that a study can use, as rows, and how each is computed."""
