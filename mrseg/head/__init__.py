"""The head's model: where the atlas lies, and the brain mask."""
