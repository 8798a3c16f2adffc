"""The image model. Arrays and an affine in, arrays out. Internal: use `mrseg.segment`."""
