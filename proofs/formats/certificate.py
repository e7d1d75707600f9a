"""Reading a certificate, as one of the two families."""

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

from ..kernel.backward import Gain, Multipliers
from ..kernel.bounds import Bound, Bounds, Certificate
from ..kernel.exact import Rejected
from ..kernel.limits import MOST_DEPTH, MOST_STEPS
from ..kernel.linear import LinearCertificate, ShiftedBound
from ..kernel.loop import Loop, Phase
from ..kernel.system import System
from .fields import Field

if TYPE_CHECKING:
    from ..gates.cases import Case, Cut

MOST_PLANES = 2000


@dataclass(frozen=True)
class Mixed(Certificate):
    """What a file holds that is of neither family. It proves nothing."""

    data: dict[str, Any] = field(kw_only=True)

    def bounds_on(self, system: System, horizon: int) -> Bounds:
        raise Rejected(
            "the certificate splits cases, and also leaves out the clips or uses a pass for other "
            "steps than its own"
        )


def read_certificate(data: Field, loop: Loop) -> Certificate:
    parts = [data, *([data["stride"]] if data["stride"] else [])]
    if parts[-1]["stride"]:
        parts[-1]["stride"].fail("no stride within a stride")
    cases = [case for part in parts for root in part["cases"].items() for case in _cases(root, 0)]
    divided = any(case["split"] or case["enclose"] or case["hulls"] for case in cases)
    divided = divided or any(part["planes"] for part in parts)
    cuts = [cut for case in cases if case["hulls"] for cut in case["hulls"].items()]
    linear = any(part["linear"].flag() or _mirrors(part) for part in parts) or any(
        _index(bound["first"]) != _index(bound["steps"])
        for each in (*cases, *cuts)
        for bound in each["bounds"].items()
    )
    if divided and linear:
        return Mixed((), (), data=data.value)
    return _certificate(data, loop, gated=divided or (loop.saturates and not linear))


def _certificate(data: Field, loop: Loop, gated: bool) -> Certificate:
    data.only("rows", "schedules", "cases", "linear", "cover", "box", "stride", "planes", "mirrors")
    rows = data["rows"].matrix(None, None)
    schedules = [[_gain(gain) for gain in item.items()] for item in data["schedules"].items()]
    shared: dict[str, Any] = {
        "box": [item.range() for item in data["box"].items()],
        "stride": _certificate(data["stride"], loop, gated) if data["stride"] else None,
    }
    if data["cover"]:
        from .networks import read_cover

        shared["cover"] = read_cover(data["cover"], loop)
    roots = [(_phase(item), item) for item in data["cases"].items()]
    if gated:
        from ..gates.cases import GatedCertificate

        planes = data["planes"].integer(1, MOST_PLANES) if data["planes"] else 0
        trees = [(phase, _case(root, loop)) for phase, root in roots]
        return GatedCertificate(rows, schedules, trees, planes, **shared)
    cases = [
        (phase, [ShiftedBound(_index(b["first"]), _bound(b)) for b in root["bounds"].items()])
        for phase, root in roots
    ]
    return LinearCertificate(
        rows, schedules, cases, data["linear"].flag(), _mirrors(data), **shared
    )


def _mirrors(data: Field) -> bool:
    return bool(data["mirrors"]) and data["mirrors"].flag()


def _cases(data: Field, depth: int) -> list[Field]:
    """The case, and every case within it."""
    data.only("bounds", "split", "enclose", "hulls", *(() if depth else ("phase",)))
    if not (split := data["split"]):
        return [data]
    if depth >= MOST_DEPTH:
        Field(depth, "certificate").fail(f"splits at most {MOST_DEPTH} deep")
    split.only("gate", "step", "at", "below", "above")
    return [data, *_cases(split["below"], depth + 1), *_cases(split["above"], depth + 1)]


def _case(data: Field, loop: Loop) -> "Case":
    from ..gates.cases import Case, Split

    bounds, split = [_bound(item) for item in data["bounds"].items()], data["split"]
    enclose = _index(data["enclose"]) if data["enclose"] else None
    hulls = [_cut(item, loop) for item in data["hulls"].items()] if data["hulls"] else ()
    if not split:
        return Case(bounds, None, enclose, hulls)
    place = _index(split["gate"]) if split["gate"] else None, _index(split["step"])
    sides = _case(split["below"], loop), _case(split["above"], loop)
    return Case(bounds, Split(*place, split["at"].number(), *sides), enclose, hulls)


def _cut(data: Field, loop: Loop) -> "Cut":
    from ..gates.cases import Cut
    from ..networks.cells import RESTRICT

    data.only(*(each.name for each in fields(Cut)))
    n, rows = len(loop.A), data["planes"].items()
    return Cut(
        step=_index(data["step"]),
        fences=data["fences"].matrix(None, n),
        bounds=[_bound(item) for item in data["bounds"].items()],
        splits=[node.integer(RESTRICT, n - 1) for node in data["splits"].items()],
        planes=[
            [entry.integer(-(2**53), 2**53) for entry in row.items(n + len(loop.inputs))]
            for row in rows
        ],
    )


def _index(data: Field) -> int:
    return data.integer(0, 10**9)


def _phase(data: Field) -> Phase:
    return tuple(map(_index, data["phase"].items()))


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
    return Bound(
        _index(data["row"]) if data["row"] else None, _index(data["schedule"]), multipliers
    )
