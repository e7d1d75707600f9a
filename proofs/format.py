"""The proof file: one JSON object, described in docs/proof-format.md."""

import json
import math
import os
from dataclasses import fields
from itertools import islice
from pathlib import Path
from typing import Any, get_args

from .certificate_format import certificate_data, read_certificate
from .claims import (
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
)
from .fields import Field, ProofFormatError, plain
from .limits import MOST_BYTES, MOST_STEPS
from .loop import Loop
from .loop_format import loop_data, read_loop
from .recovery import LEAF, MOST_CUTS, MOST_NODES
from .replay import Run

FORMAT = "stealthbound-proof"
VERSION = 1
MAKE_AGAIN = "Give a proof file as stealthbound wrote it, or make it again."


def dumps(proof: Proof) -> str:
    """The file's text: a line for each top-level field, so that `head` shows what is claimed."""
    claim: dict[str, Any] = {"kind": proof.claim.kind, "horizon": proof.horizon, "risk": proof.risk}
    claim["forever"] = proof.forever
    for each in fields(proof.claim):
        value = getattr(proof.claim, each.name)
        claim |= vars(value) if isinstance(value, Region) else {each.name: value}
    data = {
        "format": FORMAT,
        "version": VERSION,
        "claim": plain(claim),
        "overrides": plain(dict(proof.overrides)),
        "loop": loop_data(proof.loop),
        "run": plain(vars(proof.run)) if proof.run else None,
        "certificate": certificate_data(proof.certificate) if proof.certificate else None,
    }
    if proof.cells:
        data["certificate"] = plain(vars(proof.cells))
    lines = (f'"{key}": {json.dumps(value, allow_nan=False)}' for key, value in data.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def loads(text: str | bytes) -> Proof:
    try:
        data = Field(json.loads(text, object_pairs_hook=_no_repeats))
    except RecursionError:
        raise ProofFormatError("it is nested too deeply to be a proof") from None
    except ValueError as error:
        raise ProofFormatError(f"it is not whole, valid JSON ({error})") from None
    data["format"].choice([FORMAT])
    if data["version"].integer(1, 10**9) > VERSION:
        data["version"].fail(f"version {VERSION} at most: upgrade stealthbound to read this file")
    data.only("format", "version", "claim", "overrides", "loop", "run", "certificate")
    loop = read_loop(data["loop"])
    horizon = data["claim"]["horizon"].integer(0, MOST_STEPS)
    forever = data["claim"]["forever"].flag()
    claim = _claim(data["claim"], 0 if forever else horizon, len(loop.states))
    evidence, by_cells = data["certificate"], isinstance(claim, Recovers)
    return Proof(
        forever=forever,
        loop=loop,
        horizon=horizon,
        claim=claim,
        certificate=read_certificate(evidence, loop) if evidence and not by_cells else None,
        cells=_cells(evidence, len(loop.states)) if evidence and by_cells else None,
        run=_run(data["run"], loop) if data["run"] else None,
        risk=data["claim"]["risk"].number() if data["claim"]["risk"] else None,
        overrides={
            Field(key, "overrides").text(): _override(entry)
            for key, entry in data["overrides"].entries()
        },
    )


def load_proof(path: str | Path) -> Proof:
    """Read a proof file. Whether it holds is for `checker.establish` to say."""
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


def _claim(data: Field, horizon: int, n: int) -> Claim:
    kind = data["kind"].choice([each.kind for each in get_args(Claim)])
    shared = ("kind", "horizon", "risk", "forever")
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
        data.only(*shared, "lower", "upper")
        lower, upper = (
            [[end.end(infinity) for end in row.items(n)] for row in data[key].items(horizon + 1)]
            for key, infinity in (("lower", -math.inf), ("upper", math.inf))
        )
        return Reach(lower, upper)
    estimate = "zero" if data["estimate"].choice(["zero", "exact"]) == "zero" else "exact"
    region = Region(data["depth"].positive(), estimate)
    if kind == "escape":
        data.only(*shared, "depth", "estimate")
        return Escapes(region)
    data.only(*shared, "depth", "estimate", "peak", "stays_safe")
    peak = [end.end(math.inf) for end in data["peak"].items(n)]
    return Returns(region, peak, data["stays_safe"].flag())


def _cells(data: Field, n: int) -> Cells:
    data.only(*(each.name for each in fields(Cells)))
    splits, grid = data["splits"].items(), [each.vector(None) for each in data["grid"].items(n)]
    if len(splits) > MOST_NODES or n * len(splits) > 20 * MOST_NODES:
        data["splits"].fail(f"at most {min(MOST_NODES, 20 * MOST_NODES // n)} nodes")
    if max(map(len, grid)) > MOST_CUTS:
        data["grid"].fail(f"at most {MOST_CUTS} cuts for each state")
    return Cells(data["box"].ranges(n), [each.integer(LEAF, n - 1) for each in splits], grid)


def _run(data: Field, loop: Loop) -> Run:
    data.only(*(each.name for each in fields(Run)))
    n, m, noise = len(loop.states), len(loop.outputs), loop.noise
    widths = (len(noise.G[0]), len(noise.H[0])) if noise.mode == "gaussian" else (n, m)
    steps = len(data["sensor_attack"].items())
    return Run(
        x0=data["x0"].vector(n),
        xhat0=data["xhat0"].vector(n),
        sensor_attack=data["sensor_attack"].matrix(steps, m),
        actuator_attack=data["actuator_attack"].matrix(steps, len(loop.inputs)),
        process=data["process"].matrix(steps, widths[0]),
        sensor=data["sensor"].matrix(steps, widths[1]),
    )
