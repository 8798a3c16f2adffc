"""This package computes every number that a study can use, and lists them as rows."""
