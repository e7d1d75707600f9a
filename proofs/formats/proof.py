"""Reading a proof file: one JSON object."""

import json
import math
import os
from dataclasses import fields, replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from ..kernel.claims import (
    Attack,
    Cells,
    Claim,
    Escapes,
    FailsToRecover,
    Proof,
    Reach,
    Recovers,
    Region,
    Returns,
    Safe,
    SafeThroughAlarm,
)
from ..kernel.limits import MOST_BYTES, MOST_STEPS, ProofFormatError
from ..kernel.loop import Loop
from .certificate import read_certificate
from .fields import Field
from .loop import read_loop, read_row

if TYPE_CHECKING:
    from ..alarm.recovery import Join
    from ..kernel.replay import Run

FORMAT = "stealthbound-proof"
VERSION = 2
"""A proof that needs nothing of version 2 is written as version 1."""
MAKE_AGAIN = "Give a proof file as stealthbound wrote it, or make it again."


def loads(text: str | bytes) -> Proof:
    """Read a proof from its text. Raises ProofFormatError if that is not one.

    Parameters
    ----------
    text : str or bytes

    Returns
    -------
    Proof
        Well formed, and not yet checked.

    Examples
    --------
    >>> from stealthbound.proofs import dumps, loads
    >>> from stealthbound.verify import certify
    >>> proof = certify("ttc", horizon=3, noise="none").statement
    >>> loads(dumps(proof)).horizon
    3
    """
    try:
        data = Field(json.loads(text, object_pairs_hook=_no_repeats))
    except RecursionError:
        raise ProofFormatError("it is nested too deeply to be a proof") from None
    except ValueError as error:
        raise ProofFormatError(f"it is not whole, valid JSON ({error})") from None
    data["format"].choice([FORMAT])
    if data["version"].integer(1, 10**9) > VERSION:
        data["version"].fail(f"version {VERSION} at most: upgrade stealthbound to read this file")
    data.only("format", "version", "claim", "overrides", "loop", "run", "certificate", "join")
    loop = read_loop(data["loop"])
    horizon = data["claim"]["horizon"].integer(0, MOST_STEPS)
    forever = data["claim"]["forever"].flag()
    claim = _claim(data["claim"], 0 if forever else horizon, loop)
    evidence, by_cells = data["certificate"], isinstance(claim, Recovers)
    return Proof(
        forever=forever,
        loop=loop,
        horizon=horizon,
        claim=claim,
        certificate=_certificate(evidence, loop) if evidence and not by_cells else None,
        cells=_cells(evidence, len(loop.states)) if evidence and by_cells else None,
        join=_join(data["join"], claim, loop) if data["join"] else None,
        run=_run(data["run"], loop) if data["run"] else None,
        risk=data["claim"]["risk"].number() if data["claim"]["risk"] else None,
        overrides={
            Field(key, "overrides").text(): _override(entry)
            for key, entry in data["overrides"].entries()
        },
    )


def load_proof(path: str | Path) -> Proof:
    """Read a proof file, as `loads` reads its text.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    Proof

    Examples
    --------
    >>> from stealthbound.proofs import load_proof
    >>> from stealthbound.verify import certify
    >>> load_proof(certify("ttc", horizon=3, out="proofs").proof).claim.kind
    'safe'
    """
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size  # a pipe has none, and is read up to the limit
            chunks = iter(lambda: file.read(2**20), b"")
            text = b"".join(islice(chunks, 0 if size > MOST_BYTES else (MOST_BYTES >> 20) + 1))
        if max(size, len(text)) > MOST_BYTES:
            raise ProofFormatError(f"it is larger than the limit of {MOST_BYTES >> 20} MB")
        return loads(text)
    except OSError as error:
        raise ProofFormatError(
            f"{path}: cannot read it: {error.strerror}. Check the path."
        ) from None
    except ProofFormatError as error:
        raise ProofFormatError(f"{path}: {error}. {MAKE_AGAIN}") from None


def _certificate(data: Field, loop: Loop) -> Any:
    if not loop.family:
        return read_certificate(data, loop)
    from .robust import read_cells

    return read_cells(data, loop)


def _join(data: Field, claim: Claim, loop: Loop) -> "Join":
    from .alarm import read_join

    if not isinstance(claim, SafeThroughAlarm):
        data.fail("nothing, since the claim does not go through the alarm")
    return read_join(data, loop, claim.failover.length)


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    data = dict(pairs)
    if len(data) < len(pairs):
        raise ValueError("an object repeats a key")
    return data


def _override(data: Field) -> Any:
    if type(data.value) is int:
        return data.value
    if isinstance(data.value, list):
        return [item.text() for item in data.items()]
    is_name = isinstance(data.value, str) and data.value[:1] not in "-0123456789"
    return data.text() if is_name else data.number()


def _claim(data: Field, horizon: int, loop: Loop) -> Claim:
    kind = data["kind"].choice([each.kind for each in get_args(Claim)])
    shared, n = ("kind", "horizon", "risk", "forever"), len(loop.states)
    if kind.endswith("through_alarm"):
        from .alarm import read_claim

        return read_claim(data, shared, loop, horizon)
    if kind == "safe":
        data.only(*shared)
        return Safe()
    if kind == "attack":
        return Attack(data.only(*shared, "quickest")["quickest"].flag())
    if kind == "recovers":
        return Recovers(data.only(*shared, "target")["target"].ranges(n))
    if kind == "fails_to_recover":
        data.only(*shared, "target", "leaves")
        return FailsToRecover(data["target"].ranges(n), data["leaves"].flag())
    if kind == "reach":
        data.only(*shared, "lower", "upper", "rows")
        rows = tuple(read_row(each, n) for each in data["rows"].items()) if data["rows"] else None
        if rows is not None and not (n := len(rows)):
            data["rows"].fail("at least one row")
        lower, upper = (
            [[end.end(infinity) for end in row.items(n)] for row in data[key].items(horizon + 1)]
            for key, infinity in (("lower", -math.inf), ("upper", math.inf))
        )
        return Reach(lower, upper, rows)
    estimate = "zero" if data["estimate"].choice(["zero", "exact"]) == "zero" else "exact"
    region = Region(data["depth"].positive(), estimate)
    if kind == "escape":
        data.only(*shared, "depth", "estimate")
        return Escapes(region)
    data.only(*shared, "depth", "estimate", "peak", "stays_safe")
    peak = [end.end(math.inf) for end in data["peak"].items(n)]
    return Returns(region, peak, data["stays_safe"].flag())


def _cells(data: Field, n: int) -> Cells:
    from ..recovery import LEAF, MOST_CUTS, MOST_NODES

    data.only(*(each.name for each in fields(Cells)))
    splits, grid = data["splits"].items(), [each.vector(None) for each in data["grid"].items(n)]
    if len(splits) > MOST_NODES or n * len(splits) > 20 * MOST_NODES:
        data["splits"].fail(f"at most {min(MOST_NODES, 20 * MOST_NODES // n)} nodes")
    if max(map(len, grid)) > MOST_CUTS:
        data["grid"].fail(f"at most {MOST_CUTS} cuts for each state")
    return Cells(data["box"].ranges(n), [each.integer(LEAF, n - 1) for each in splits], grid)


def _run(data: Field, loop: Loop) -> "Run":
    from ..kernel.replay import Run

    n, steps = len(loop.A), len(data["sensor_attack"].items())
    inputs = replace(loop, family=None).diagram.inputs
    # A table of no steps is left out.
    tables = {k: data[k].matrix(steps, len(each)) if steps else () for k, each in inputs.items()}
    point = data["parameters"].vector(len(loop.family.box)) if loop.family else ()
    data.only("x0", "xhat0", *inputs, *["parameters"] * bool(point))
    return Run(data["x0"].vector(n), data["xhat0"].vector(n), **tables, parameters=point)
