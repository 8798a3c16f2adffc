"""From a scan and its warp to MNI space: transforms and resampled maps."""
