"""This package measures a stored result again after its images were edited by hand."""
