"""Images and tables in, results out. All checks of input and all file names live here."""
