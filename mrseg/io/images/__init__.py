"""Images in: formats, geometry and checks of values."""
