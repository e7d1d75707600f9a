"""The set point of a model, which turns its file's physical ranges into deviations."""

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

from ..errors import InputError, suggest
from ..model import Range
from ..values import ExactMatrix, number

Point = tuple[Fraction, ...]


def read_point(
    table: Mapping[str, Any], names: Mapping[str, Sequence[str]], C: ExactMatrix, D: ExactMatrix
) -> tuple[Point, Point, Point]:
    """x, u and y at the operating point. `names` has the keys state, input and output."""
    given: dict[str, dict[str, Fraction]] = {kind: {} for kind in names}
    for name, value in table.items():
        field = f"operating_point.{name}"
        if not (kinds := [kind for kind in names if name in names[kind]]):
            advice = suggest(name, (each for group in names.values() for each in group))
            raise InputError(f"{field}: not the name of a state, an input or an output. {advice}")
        if isinstance(value, Mapping):
            for kind, each in value.items():
                if kind not in kinds:
                    raise InputError(f"{field}.{kind}: unknown key. {suggest(str(kind), kinds)}")
                given[kind][name] = number(each, f"{field}.{kind}")
            continue
        # A sensor named after its state may read in other units, so it follows from C.
        for kind in [kind for kind in kinds if kind != "output"] or kinds:
            given[kind][name] = number(value, field)
    x, u = (tuple(given[k].get(name, Fraction(0)) for name in names[k]) for k in ("state", "input"))
    y = tuple(
        given["output"][name] if name in given["output"] else dot(c, x) + dot(d, u)
        for name, c, d in zip(names["output"], C, D)
    )
    return x, u, y


def dot(row: Point, point: Point) -> Fraction:
    return sum((a * b for a, b in zip(row, point) if b and a), Fraction(0))


def deviation(ends: Range, origin: Fraction) -> Range:

    return Range(ends.low - origin, ends.high - origin) if origin else ends


def physical(ranges: Iterable[Range], origin: Point | None) -> tuple[Range, ...]:
    if origin is None:
        return tuple(ranges)
    return tuple(deviation(each, -at) for each, at in zip(ranges, origin))
