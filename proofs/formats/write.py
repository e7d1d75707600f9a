"""A proof as its file's text. Nothing that is checked rests on this."""

import json
import math
from dataclasses import fields
from decimal import Decimal
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from ..kernel.bounds import Bound, Certificate
from ..kernel.claims import Proof, Region
from ..kernel.exact import ZERO, Extended
from ..kernel.limits import pause
from ..kernel.linear import LinearCertificate
from ..kernel.loop import EXTENSIONS, Loop
from ..kernel.rules import Rule
from .certificate import Mixed
from .proof import FORMAT, VERSION

if TYPE_CHECKING:
    from ..alarm.failover import Failover
    from ..alarm.recovery import Join
    from ..gates.cases import Case
    from ..networks.network import ExactNetwork
    from ..robust.cells import RobustCertificate


_LARGEST = int(1e308)


def dumps(proof: Proof) -> str:
    """The file's text: a line for each top-level field, so that `head` shows what is claimed."""
    claim: dict[str, Any] = {"kind": proof.claim.kind, "horizon": proof.horizon, "risk": proof.risk}
    claim["forever"] = proof.forever
    for name, value in _fields(proof.claim).items():
        claim |= vars(value) if isinstance(value, Region) else {name: value}
    if claim.get("rows", ()) is None:
        del claim["rows"]
    if "failover" in claim:
        claim["failover"] = failover_data(claim["failover"])
    parts = proof.certificate, getattr(proof.certificate, "stride", None)
    later = {"rows", "failover"} & {*claim} or any(getattr(p, "mirrors", False) for p in parts)
    data = {
        "format": FORMAT,
        "version": VERSION if proof.loop.extensions or later else 1,
        "claim": plain(claim),
        "overrides": plain(dict(proof.overrides)),
        "loop": loop_data(proof.loop),
        "run": plain(_in_use(proof.run)) if proof.run else None,
        "certificate": _certificate(proof.certificate) if proof.certificate else None,
    }
    if proof.cells:
        data["certificate"] = plain(vars(proof.cells))
    if proof.join:
        data["join"] = _join(proof.join)
    lines = (f'"{key}": {json.dumps(value, allow_nan=False)}' for key, value in data.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def plain(value: Any) -> Any:
    """The value as JSON data. A rational becomes a number if a double's shortest decimal is exactly
    it, and the text "p/q" if not. An infinite end of a range becomes null."""
    if isinstance(value, Fraction):
        top, bottom = value.as_integer_ratio()
        if bottom == 1 and abs(top) < 2**53:
            return top
        if abs(top) < bottom * _LARGEST and _shortest(top / bottom) == (top, bottom):
            return top / bottom
        return f"{top}/{bottom}"
    if isinstance(value, float) and math.isinf(value):
        return None
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, tuple | list):
        pause()
        return [0 if entry is ZERO else plain(entry) for entry in value]
    return value


def _shortest(value: float) -> tuple[int, int]:
    return Decimal(repr(value)).as_integer_ratio()


def float_up(value: Extended) -> float:
    """A double that is at least the value, both as it is and as its shortest decimal."""
    if not isinstance(value, Fraction):
        return value
    top, bottom = value.as_integer_ratio()
    try:
        nearest = top / bottom
    except OverflowError:
        return math.inf if value > 0 else -1e308
    (a, b), (c, d) = nearest.as_integer_ratio(), _shortest(nearest)
    if a * bottom >= top * b and c * bottom >= top * d:
        return nearest
    return math.nextafter(nearest, math.inf)


def loop_data(loop: Loop) -> dict[str, Any]:
    data, noise, detector, policy = _fields(loop), loop.noise, loop.detector, loop.policy
    kept = {"none": (), "bounded": ("process_bound", "sensor_bound")}.get(
        noise.mode, ("G", "H", "kappa")
    )
    data["noise"] = {key: getattr(noise, key) for key in ("mode", *kept)}
    data["noise"] |= {key: value for key in ("J", "input_bound") if (value := getattr(noise, key))}
    data["detector"] = _rule(detector) if detector else {"kind": "none"}
    for name in EXTENSIONS:
        if (value := data.pop(name)) not in (None, ()):
            data[name] = _extension(name, value)
    for key in ("safe", "initial_limits", "authentication"):
        data[key] = [each._asdict() for each in data[key]]
    data["controller"] = loop.controller and network_data(loop.controller)
    if policy:
        data["policy"] = _fields(policy) | {"network": network_data(policy.network)}
        if not policy.filters:
            del data["policy"]["filters"]
    data["envelope"] = loop.envelope and vars(loop.envelope)
    data |= {key: dict(data[key]) for key in ("operating_point", "units", "sources")}
    return plain(data)


def failover_data(failover: "Failover") -> dict[str, Any]:
    network = failover.controller
    return failover._asdict() | {"controller": network and network_data(network)}


def network_data(network: "ExactNetwork") -> dict[str, Any]:
    return {"precision": network.precision, "layers": list(map(_fields, network.layers))}


def _in_use(value: Any) -> dict[str, Any]:
    """The fields, but for those that are empty and may be left out."""
    return {f.name: v for f in fields(value) if (v := getattr(value, f.name)) or f.default != ()}


def _rule(rule: Rule) -> dict[str, Any]:
    return {"kind": rule.kind} | dict(list(_fields(rule).items())[rule.scalar :])


def _extension(name: str, value: Any) -> Any:
    if name == "family":
        from .robust import family_data

        return family_data(value)
    if name == "bank":
        return [each._asdict() | {"rule": _rule(each.rule)} for each in value]
    if name in ("rates", "durations"):
        return [each._asdict() for each in value]
    return value._asdict() if name in ("compensator", "plant") else value


def _fields(value: Any) -> dict[str, Any]:
    return {each.name: getattr(value, each.name) for each in fields(value)}


def _certificate(certificate: "Certificate | RobustCertificate") -> dict[str, Any]:
    if not isinstance(certificate, Certificate):
        from .robust import cells_data

        return cells_data(certificate, _certificate, plain)
    if isinstance(certificate, Mixed):
        return certificate.data
    if isinstance(certificate, LinearCertificate):
        cases = [
            {"phase": phase, "bounds": [_bound(bound, first) for first, bound in bounds]}
            for phase, bounds in certificate.cases
        ]
    else:
        cases = [{"phase": phase} | _case(case) for phase, case in certificate.cases]  # pyright: ignore[reportAttributeAccessIssue]
    cover, seldom = certificate.cover, ("planes", "mirrors")
    return {key: value for key in seldom if (value := getattr(certificate, key, None))} | {
        "rows": plain(certificate.rows),
        "schedules": [
            plain([[[i, list(form.items())] for i, form in gain.items()] for gain in gains])
            for gains in certificate.schedules
        ],
        "linear": certificate.linear,
        "cover": cover and plain(_fields(cover) | {"envelope": vars(cover.envelope)}),
        "box": plain(certificate.box),
        "stride": certificate.stride and _certificate(certificate.stride),
        "cases": cases,
    }


def _join(join: "Join") -> dict[str, Any]:
    starts = [
        plain(each._asdict() | {"certificate": None})
        | {"certificate": _certificate(each.certificate)}
        for each in join.starts
    ]
    return {"starts": starts, "waypoints": plain([each._asdict() for each in join.waypoints])}


def _bound(bound: Bound, first: int) -> dict[str, Any]:
    return {"row": bound.row, "first": first, "schedule": bound.schedule} | vars(bound.multipliers)


def _case(case: "Case") -> dict[str, Any]:
    data: dict[str, Any] = {"bounds": [_bound(b, b.multipliers.steps) for b in case.bounds]}
    data |= {} if case.enclose is None else {"enclose": case.enclose}
    for cut in case.hulls:
        bounds = [_bound(each, each.multipliers.steps) for each in cut.bounds]
        written = vars(cut) | {"fences": plain(cut.fences), "bounds": bounds}
        data.setdefault("hulls", []).append(written)
    if (split := case.split) is None:
        return data
    place = {"gate": split.gate, "step": split.step, "at": plain(split.at)}
    return data | {"split": place | {"below": _case(split.below), "above": _case(split.above)}}
