"""A certificate, as a proof file holds it."""

from dataclasses import fields
from typing import Any

from .backward import Gain, Multipliers
from .certificate import Bound, Case, Certificate, Split
from .cover import cover_data, read_cover
from .fields import Field, plain
from .limits import MOST_STEPS
from .loop import Loop

MOST_DEPTH = 100
_MOST_INDEX = 10**9


def certificate_data(certificate: Certificate) -> dict[str, Any]:
    return {
        "rows": plain(certificate.rows),
        "schedules": [
            plain([[[i, list(form.items())] for i, form in gain.items()] for gain in gains])
            for gains in certificate.schedules
        ],
        "linear": certificate.linear,
        "cover": certificate.cover and cover_data(certificate.cover),
        "box": plain(certificate.box),
        "stride": certificate.stride and certificate_data(certificate.stride),
        "cases": [{"phase": phase} | _case_data(case) for phase, case in certificate.cases],
    }


def _case_data(case: Case) -> dict[str, Any]:
    bounds = [
        {"row": bound.row, "first": bound.first, "schedule": bound.schedule}
        | vars(bound.multipliers)
        for bound in case.bounds
    ]
    data = {"bounds": bounds} | ({} if case.enclose is None else {"enclose": case.enclose})
    if (split := case.split) is None:
        return data
    place = {"gate": split.gate, "step": split.step, "at": plain(split.at)}
    sides = {"below": _case_data(split.below), "above": _case_data(split.above)}
    return data | {"split": place | sides}


def read_certificate(data: Field, loop: Loop, inner: bool = False) -> Certificate:
    data.only(*(each.name for each in fields(Certificate)))
    if inner and data["stride"]:
        data["stride"].fail("no stride within a stride")
    return Certificate(
        rows=data["rows"].matrix(None, None),
        schedules=[[_gain(gain) for gain in item.items()] for item in data["schedules"].items()],
        cases=[
            (tuple(map(_index, item["phase"].items())), _case(item, 0))
            for item in data["cases"].items()
        ],
        linear=data["linear"].flag(),
        cover=read_cover(data["cover"], loop) if data["cover"] else None,
        box=[item.range() for item in data["box"].items()],
        stride=read_certificate(data["stride"], loop, inner=True) if data["stride"] else None,
    )


def _index(data: Field) -> int:
    return data.integer(0, _MOST_INDEX)


def _case(data: Field, depth: int) -> Case:
    data.only("bounds", "split", "enclose", *(() if depth else ("phase",)))
    bounds = [_bound(item) for item in data["bounds"].items()]
    enclose = _index(data["enclose"]) if data["enclose"] else None
    if not (split := data["split"]):
        return Case(bounds, None, enclose)
    if depth >= MOST_DEPTH:
        Field(depth, "certificate").fail(f"splits at most {MOST_DEPTH} deep")
    split.only(*(each.name for each in fields(Split)))
    gate = _index(split["gate"]) if split["gate"] else None
    below, above = (_case(split[key], depth + 1) for key in ("below", "above"))
    return Case(
        bounds, Split(gate, _index(split["step"]), split["at"].number(), below, above), enclose
    )


def _gain(data: Field) -> Gain:
    def pairs(table: Field) -> list[tuple[int, Field]]:
        return [(_index(i), value) for i, value in (item.items(2) for item in table.items())]

    return {i: {j: entry.number() for j, entry in pairs(form)} for i, form in pairs(data)}


def _bound(data: Field) -> Bound:
    data.only("row", "first", "schedule", *(each.name for each in fields(Multipliers)))
    multipliers = Multipliers(
        steps=data["steps"].integer(0, MOST_STEPS),
        given=[row.doubles() for row in data["given"].items()],
        weights=data["weights"].doubles(),
        start=data["start"].doubles(),
        exact=data["exact"].flag(),
    )
    row = _index(data["row"]) if data["row"] else None
    return Bound(row, _index(data["first"]), _index(data["schedule"]), multipliers)
