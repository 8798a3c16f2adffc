"""This package takes one scan from its files to a result, with a module for each step."""
