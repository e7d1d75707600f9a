"""Reading and writing a family of plants, and the certificate for one."""

from collections.abc import Callable, Sequence
from itertools import chain, pairwise
from typing import Any

from ..kernel.bounds import Certificate
from ..kernel.exact import axes
from ..kernel.limits import MOST_DEPTH, MOST_STEPS
from ..kernel.loop import Loop
from ..robust.cells import MOST_LOOPS, Cut, Leaf, RobustCertificate
from ..robust.family import MOST_PARAMETERS, Expression, Family, Parameter, Path, names_in
from .certificate import read_certificate
from .fields import Field


def read_family(data: Field, n: int, width: int) -> Family:
    data.only("parameters", "continuous", "A", "paths")
    items = [item.only(*Parameter._fields) for item in data["parameters"].items()]
    parameters = [
        Parameter(i["name"].text(), i["value"].number(), i["range"].range()) for i in items
    ]
    names = [each.name for each in parameters]
    if not 1 <= len(set(names)) == len(names) <= MOST_PARAMETERS:
        data["parameters"].fail(f"1 to {MOST_PARAMETERS} different names")
    if not all(each.range.bounded for each in parameters):
        data["parameters"].fail("ranges with both ends")
    size = len(rows := data["A"].items())

    def column(item: Field) -> tuple[Expression, ...]:
        return tuple(_expression(each, names, 0) for each in item.items(size))

    paths = [
        Path(
            column(item.only(*Path._fields)["column"]),
            _expression(item["delay"], names, 0),
            tuple(each.integer(size, width - 1) for each in item["taps"].items()),
        )
        for item in data["paths"].items()
    ]
    if not (1 <= size <= n and 1 <= len(paths) <= 1000 and all(each.taps for each in paths)):
        data.fail("1 to 1000 paths, each with a tap, and no more states than the loop has")
    return Family(
        tuple(parameters), data["continuous"].flag(), tuple(map(column, rows)), tuple(paths)
    )


def require_meaning(data: Field, loop: Loop) -> None:
    """The claim names the parameters and calls some of them delays, so they must be that."""
    assert loop.family
    family, n = loop.family, len(loop.A)
    entries = [*chain(*family.A), *chain(*((*path.column, path.delay) for path in family.paths))]
    if {each.name for each in family.parameters} - set(chain(*map(names_in, entries))):
        data["parameters"].fail("parameters that the plant depends on")
    rows = [(*a, *b, *e) for a, b, e in zip(loop.A, loop.B, loop.E or [()] * n)]
    units = axes(len(rows[0]))
    for taps in (path.taps for path in family.paths):
        shifts = (later < n and rows[later] == units[tap] for tap, later in pairwise(taps))
        if taps[0] < n or len(taps) > n or not all(shifts):
            data["paths"].fail("taps that are an input, and then the states of its delay line")


def _expression(data: Field, names: Sequence[str], depth: int) -> Expression:
    """A number, [name], or [operator, left, right]."""
    if not isinstance(data.value, list):
        return data.number()
    if len(data.value) == 1:
        return data.items()[0].choice(names)
    operator, *sides = data.items(3)
    if depth > MOST_DEPTH:
        data.fail(f"an expression at most {MOST_DEPTH} deep")
    return operator.choice(list("+-*/")), *(_expression(each, names, depth + 1) for each in sides)


def family_data(family: Family) -> dict[str, Any]:
    def data(expression: Expression) -> Any:
        if isinstance(expression, tuple):
            return [expression[0], *map(data, expression[1:])]
        return [expression] if isinstance(expression, str) else expression

    return {
        "parameters": [each._asdict() for each in family.parameters],
        "continuous": family.continuous,
        "A": [list(map(data, row)) for row in family.A],
        "paths": [
            {"column": list(map(data, column)), "delay": data(delay), "taps": taps}
            for column, delay, taps in family.paths
        ],
    }


def read_cells(data: Field, loop: Loop) -> RobustCertificate:
    assert loop.family
    nodes: list[Cut | Leaf] = []
    count = 0
    for item in data.only("nodes")["nodes"].items():
        if item["parts"]:
            parts = [each.only("horizon", "certificate") for each in item["parts"].items()]
            if (count := count + max(len(parts), 1)) > MOST_LOOPS:
                data["nodes"].fail(f"at most {MOST_LOOPS} certificates")
            certificates = [
                (
                    each["horizon"].integer(0, MOST_STEPS),
                    read_certificate(each["certificate"], loop),
                )
                for each in parts
            ]
            levels = tuple(each.size() for each in item.only(*Leaf._fields)["levels"].items())
            nodes.append(Leaf(item["vertices"].flag(), levels, certificates))
        else:
            index = item.only(*Cut._fields)["parameter"].integer(0, len(loop.family.box) - 1)
            nodes.append(Cut(index, item["at"].number()))
    return RobustCertificate(nodes)


def cells_data(
    cells: RobustCertificate, written: Callable[[Certificate], Any], plain: Callable[[Any], Any]
) -> dict[str, Any]:
    def data(node: Cut | Leaf) -> dict[str, Any]:
        if isinstance(node, Cut):
            return plain(node._asdict())
        parts = [{"horizon": horizon, "certificate": written(each)} for horizon, each in node.parts]
        return {"vertices": node.vertices, "levels": plain(node.levels), "parts": parts}

    return {"nodes": list(map(data, cells.nodes))}
