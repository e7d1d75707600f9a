"""Checking and storing a grid point's proofs: from a worker, or from an earlier sweep."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ..models import write_new
from ..proofs import Rejected
from .checking import Proved, proved
from .grid import Point
from .records import Records
from .replies import Failed, opened, remark

FOLDER = "sweep-proofs"


@dataclass(frozen=True)
class PointResult:
    proved: Proved = field(default_factory=Proved)
    paths: Mapping[str, Path] = field(default_factory=dict)
    """Under `verdict` and `reach`."""
    reason: str | None = None
    timed_out: bool = False


def received(point: Point, text: object, records: Records) -> PointResult:
    try:
        reply = opened(text, "files")
        found = proved(point, reply["files"])
    except Failed as error:
        return PointResult(reason=str(error))
    except Rejected as error:
        return PointResult(reason=remark(f"the worker's proof is rejected: {error}"))
    key, reason = point.proving().key, remark(reply.get("reason"))
    timed_out = bool(reply.get("timed_out"))
    paths = {
        role: write_new(records.out / FOLDER, f"{point.model.name}-{key[:8]}-{role}.json", proof)
        for role, proof in reply["files"].items()
    }
    if found.verdict == "unknown":
        # No proof stands behind an `unknown`, so it is not kept.
        return PointResult(found, paths, reason or "the worker sent no proof", timed_out)
    if not timed_out:
        names = {role: path.name for role, path in paths.items()}
        records.write(key, {"options": point.options, "files": names, "reason": reason})
    return PointResult(found, paths, reason, timed_out)


def recalled(point: Point, records: Records) -> PointResult | None:
    """The stored answer, if its proofs pass the checks again."""
    record = records.read(point.proving().key)
    if not isinstance(names := record.get("files"), dict):
        return None
    paths = {role: records.out / FOLDER / Path(str(name)).name for role, name in names.items()}
    try:
        found = proved(point, {role: path.read_text("utf-8") for role, path in paths.items()})
    except (OSError, ValueError, Rejected):
        return None
    if found.verdict == "unknown":
        return None
    return PointResult(found, paths, remark(record.get("reason")))
