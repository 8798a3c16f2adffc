"""Rigid, affine and non-linear registration."""
