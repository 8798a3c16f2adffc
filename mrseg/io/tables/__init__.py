"""Tables that users type or save."""
