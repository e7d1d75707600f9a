"""What a detector policy's silence implies, proved on the network alone."""

from dataclasses import dataclass
from typing import Any

from .exact import Rejected
from .fields import Field
from .loop import Loop


@dataclass(frozen=True)
class Cover:
    pass


def relaxed(loop: Loop, cover: Cover) -> Loop:
    """A loop with no policy, whose stealthy runs include this loop's."""
    raise Rejected("covers are not supported")


def cover_data(cover: Cover) -> dict[str, Any]:
    return {}


def read_cover(data: Field, loop: Loop) -> Cover:
    return Cover()
