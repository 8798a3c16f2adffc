"""Triangle meshes: their topology, shape, smoothing and spheres. This knows nothing of brains."""
