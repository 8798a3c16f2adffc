"""Results out, and in again."""
