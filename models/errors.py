"""The error that bad input raises."""


class InputError(ValueError):
    """Something that the user gave is wrong. The message says what, where, and what to do."""
