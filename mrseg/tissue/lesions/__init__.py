"""White matter lesions: their class, their outlines and their sites."""
