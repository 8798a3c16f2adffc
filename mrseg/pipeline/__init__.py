"""The whole job on one page, and its steps."""
