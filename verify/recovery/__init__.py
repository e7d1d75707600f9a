"""The audit of a recovery controller."""
