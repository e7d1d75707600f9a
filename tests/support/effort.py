"""How much is tested. `python dev.py long` asks for everything, which takes about twice as long."""

import os

LONG = bool(os.environ.get("STEALTHBOUND_LONG"))


def examples(count):
    """For a property test that draws this many in a long run."""
    return count if LONG else max(2, count // 3)
