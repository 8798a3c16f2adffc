"""From a scan and its warp to MNI space: transforms, resampled maps and volumes by region."""
