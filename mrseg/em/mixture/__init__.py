"""Gaussian mixtures: one model on the driver, and a scikit-learn estimator around it."""
