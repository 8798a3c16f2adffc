"""Two segmentations side by side."""
