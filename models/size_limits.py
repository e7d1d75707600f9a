"""How large a model may be. Each limit is checked before the work that it bounds."""

from .errors import InputError

# States, inputs and outputs, each. At twice this, a Riccati equation can take minutes.
MAX_SIZE = 500
MAX_CONSTRAINTS = 2000
MAX_HORIZON = 10**6
MAX_DELAY = 200
"""In steps. Each is a state."""
MAX_DETECTORS = 32
"""Tables in one file. One that works on each sensor apart counts once."""
MAX_NAME = 1000

# Within these, tomllib is done in seconds.
MAX_MODEL_BYTES = 2**24
MAX_LINES = 2 * 10**6
MAX_VALUES = 10**6
MAX_KEYS_AND_LISTS = 50_000
MAX_NESTING = 8


def check_size(size: int, field: str, what: str) -> None:
    if size > MAX_SIZE:
        raise InputError(
            f"{field}: found {size:,} {what}, and the limit is {MAX_SIZE}. Reduce the model."
        )
