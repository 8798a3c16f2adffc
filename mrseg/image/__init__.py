"""Grids, orientation, boxes, resampling, blurring and morphology."""
