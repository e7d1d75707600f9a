"""Reading a worker's reply, which may be anything."""

import json
from typing import Any


class Failed(Exception):
    """The task has no result. The message is the row's reason."""


def opened(text: object, part: str) -> dict[str, Any]:
    """The reply, which has a table under `part`."""
    try:
        reply = json.loads(text) if isinstance(text, str) else None
    except (ValueError, RecursionError):
        reply = None
    if isinstance(reply, dict) and (error := remark(reply.get("error"))):
        raise Failed(error)
    if not isinstance(reply, dict) or not isinstance(reply.get(part), dict):
        raise Failed("the worker's reply cannot be read")
    return reply


def remark(text: object) -> str | None:
    """A worker's words, as one short line."""
    if not isinstance(text, str):
        return None
    return "".join(c if c.isprintable() else " " for c in text[:500]) or None
