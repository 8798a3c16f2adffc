"""What the shipped atlas holds."""
