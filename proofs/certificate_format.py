"""A certificate, as a proof file holds it."""

from dataclasses import fields
from typing import Any

from .backward import Gain, Multipliers
from .certificate import Bound, Case, Certificate, Split
from .fields import Field, plain
from .loop_format import MOST_STEPS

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
    if (split := case.split) is None:
        return {"bounds": bounds}
    place = {"gate": split.gate, "step": split.step, "at": plain(split.at)}
    sides = {"below": _case_data(split.below), "above": _case_data(split.above)}
    return {"bounds": bounds, "split": place | sides}


def read_certificate(data: Field, inner: bool = False) -> Certificate:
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
        box=[item.range() for item in data["box"].items()],
        stride=read_certificate(data["stride"], inner=True) if data["stride"] else None,
    )


def _index(data: Field) -> int:
    return data.integer(0, _MOST_INDEX)


def _case(data: Field, depth: int) -> Case:
    data.only("bounds", "split", *(() if depth else ("phase",)))
    bounds = [_bound(item) for item in data["bounds"].items()]
    if not (split := data["split"]):
        return Case(bounds)
    if depth >= MOST_DEPTH:
        Field(depth, "certificate").fail(f"splits at most {MOST_DEPTH} deep")
    split.only(*(each.name for each in fields(Split)))
    place = _index(split["gate"]), _index(split["step"]), split["at"].number()
    return Case(
        bounds, Split(*place, *(_case(split[key], depth + 1) for key in ("below", "above")))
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
