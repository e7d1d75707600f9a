"""The [plant] table as a state-space system with dead times, in expressions of its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

from ...proofs.robust.family import Expression, names_in
from ..errors import InputError, describe
from ..fileio.notation import parse_matrix
from ..size_limits import check_size
from ..values import ExactMatrix, items_of, matrix, number
from .expressions import Parameters, apply
from .matrix_files import names_file
from .schema import PlantTable
from .shapes import as_list, as_rows, as_vector

ZERO, ONE = Fraction(0), Fraction(1)
Rows = tuple[tuple[Expression, ...], ...]
Ratio = tuple[list[Expression], list[Expression]]
_MOST_MERGED = 8
"""The degree up to which denominators are multiplied out. Beyond it, rounding moves the roots."""


class Route(NamedTuple):
    """A delayed input drives the states through `column`, and the outputs through `direct`."""

    input: int
    delay: Expression
    column: tuple[Expression, ...]
    direct: tuple[Fraction, ...]


@dataclass(frozen=True)
class Realisation:
    A: Rows
    C: ExactMatrix
    routes: tuple[Route, ...]
    inputs: int
    owners: tuple[int, ...] | None = None
    """For a transfer function: the output that each state belongs to."""


def realise(plant: PlantTable, parameters: Parameters) -> Realisation:
    transfer = [key for key in ("num", "den") if getattr(plant, key) is not None]
    own = [key for key in ("A", "B", "C", "D", "states") if getattr(plant, key) is not None]
    if transfer and own:
        raise InputError(
            f"plant.{own[0]}: found together with {transfer[0]}. Give A, B and C, or give num and "
            "den, which have no states to name."
        )
    if plant.inputs == [] and not transfer:
        for key in (key for key in ("B", "D", "delay") if getattr(plant, key) is not None):
            raise InputError(
                f"plant.{key}: found together with inputs = []. Name the inputs, or remove {key}."
            )
    for key in ("num", "den") if transfer else "AC" if plant.inputs == [] else "ABC":
        if getattr(plant, key) is None:
            other = "" if transfer or own else " Or give num and den."
            raise InputError(f"plant.{key}: missing. Add it.{other} Is the file cut off?")
    return (_transfer_function if transfer else _state_space)(plant, parameters)


def _state_space(plant: PlantTable, parameters: Parameters) -> Realisation:
    sizes: dict[str, int] = {}

    def read(key: str, value: object, rows: str, columns: str) -> Rows:
        field, shape = f"plant.{key}", (sizes.get(rows), sizes.get(columns))
        value, texts = _set_aside(value, field, parameters)
        found = matrix(
            as_rows(value, field, shape, (rows, columns)), field, shape, f"{rows} x {columns}"
        )
        if rows == columns and len(found) != len(found[0]):
            raise InputError(
                f"{field}: wanted a square matrix ({rows} x {rows}), found {len(found)} x "
                f"{len(found[0])}. Check its rows and columns."
            )
        sizes.update({rows: len(found), columns: len(found[0])})
        if not texts:
            return found
        # Reshaping keeps the entries' order.
        width = len(found[0])
        return tuple(
            tuple(texts.get(i * width + j, entry) for j, entry in enumerate(row))
            for i, row in enumerate(found)
        )

    A = read("A", plant.A, "states", "states")
    B = () if plant.B is None else read("B", plant.B, "states", "inputs")
    C = _certain(read("C", plant.C, "outputs", "states"), "plant.C")
    if not B:
        return Realisation(A, C, (), 0)
    feedthrough = [[0] * len(B[0])] * len(C) if plant.D is None else plant.D
    D = _certain(read("D", feedthrough, "outputs", "inputs"), "plant.D")
    (delays,) = _delays(plant.delay, parameters, None, len(B[0]))
    routes = map(Route, range(len(delays)), delays, zip(*B), zip(*D))
    return Realisation(A, C, tuple(routes), len(delays))


def _set_aside(value: Any, field: str, parameters: Parameters) -> tuple[Any, dict[int, Expression]]:
    """The value with a number in place of each text, and the texts' expressions by position."""
    if isinstance(value, str):
        if not parameters.values:
            return value, {}
        try:
            return parse_matrix(value, field) and value, {}
        except InputError as error:
            if names_file(value):
                return value, {}
            if _is_matrix(value):
                raise InputError(
                    f'{error} To use parameters, quote each entry, as in [["-1 / tau", 0], [1, 0]].'
                ) from None
            value = [value]
    items = items_of(value) if isinstance(value, list | tuple) else None
    rows = [each if isinstance(each, list | tuple) else [each] for each in items or ()]
    if not any(isinstance(entry, str) for row in rows for entry in row):
        return value, {}
    texts: dict[int, Expression] = {}
    plain, count = [], 0
    for i, (item, row) in enumerate(zip(value, rows), 1):
        entries = list(row)
        for j, entry in enumerate(row):
            if isinstance(entry, str):
                place = f"row {i}, column {j + 1}" if item is row else f"entry {i}"
                texts[count + j] = parameters.read(entry, f"{field}, {place}")
                entries[j] = parameters.nominal(texts[count + j])
        plain.append(entries if item is row else entries[0])
        count += len(row)
    return plain, texts


def _is_matrix(value: object) -> bool:
    """Whether it is text that stands for several numbers, and not for one expression."""
    return isinstance(value, str) and (value.lstrip().startswith("[") or names_file(value))


def _certain(rows: Rows, field: str) -> ExactMatrix:
    for name in (
        name for row in rows for e in row if not isinstance(e, Fraction) for name in names_in(e)
    ):
        raise InputError(
            f"{field}: depends on {name}, which has a range, and ranges are covered in the plant's "
            "dynamics alone, not in a direct path to an output. Scale the state so that the "
            "parameter moves into A and B, or give the sensor a small lag."
        )
    return rows  # pyright: ignore[reportReturnType]


def _delays(
    value: Any, parameters: Parameters, outputs: int | None, inputs: int
) -> list[list[Expression]]:
    """[output][input]. With no `outputs`, one row that serves them all."""
    field, height = "plant.delay", outputs or 1
    if _is_matrix(value):
        value = as_list(value, field) if outputs and outputs > 1 else as_vector(value, field)
    items = items_of(value)
    if items is None:
        rows = [[0 if value is None else value] * inputs] * height
    elif all(items_of(each) is None for each in items):
        rows = [items] * height
    else:
        rows = [items_of(each) or [] for each in items]
    if len(rows) != height or any(len(row) != inputs for row in rows):
        matrix = f", or a matrix of {outputs} x {inputs} (outputs x inputs)" if outputs else ""
        raise InputError(
            f"{field}: found {describe(items or value)}. Give one number, or a list of {inputs} "
            f"by input{matrix}."
        )
    return [[parameters.read(each, field) for each in row] for row in rows]


def _transfer_function(plant: PlantTable, parameters: Parameters) -> Realisation:
    """Each output sums one observable canonical form for each different denominator in its row."""
    den = _polynomials(plant.den, "plant.den", parameters)
    num = _polynomials(_gains(plant.num, len(den), len(den[0])), "plant.num", parameters)
    m, p = len(num), len(num[0])
    if (len(den), len(den[0])) == (1, 1):
        den = [den[0] * p] * m
    if (len(den), len(den[0])) != (m, p):
        raise InputError(
            f"plant.den: found {len(den)} x {len(den[0])} polynomials, and num has {m} x {p} "
            "(outputs x inputs). Give one for each, or one for all."
        )
    blocks: dict[tuple[int, tuple[Expression, ...]], int] = {}
    owners: list[int] = []
    entries: list[tuple[int, int, int, list[Expression], Expression]] = []
    for i in range(m):
        places = ["" if m == p == 1 else f", output {i + 1}, input {j + 1}" for j in range(p)]
        row = {j: _monic(num[i][j], den[i][j], places[j], parameters) for j in range(p)}
        row = {j: each for j, each in row.items() if any(b != 0 for b in each[0])}
        if plant.time == "continuous":
            row |= _with_one_integrator(row)
        for j, (top, bottom) in row.items():
            first = blocks.setdefault((i, tuple(bottom)), len(owners))
            owners += [i] * len(bottom) if first == len(owners) else []
            rest = [apply("-", b, apply("*", a, top[0])) for a, b in zip(bottom, top[1:])]
            for each in (*bottom, *rest, top[0]):
                number(parameters.nominal(each), f"plant.den{places[j]}, scaled to start with 1")
            entries.append((i, j, first, rest, top[0]))
    # A plant of gains and delays alone gets one idle state.
    n = max(len(owners), 1)
    check_size(n, "plant.den", "states in all")
    A: list[list[Expression]] = [[ZERO] * n for _ in range(n)]
    C = [[ZERO] * n for _ in range(m)]
    if not owners and plant.time == "continuous":
        A[0][0] = -ONE
    for (i, bottom), first in blocks.items():
        for k, a in enumerate(bottom, first):
            C[i][first], A[k][first] = ONE, apply("-", ZERO, a)
            if k > first:
                A[k - 1][k] = ONE
    delays = _delays(plant.delay, parameters, m, p)
    routes = [
        Route(
            j,
            delays[i][j],
            (*[ZERO] * first, *rest, *[ZERO] * (n - first - len(rest))),
            _certain((tuple(direct if k == i else ZERO for k in range(m)),), "plant.num")[0],
        )
        for i, j, first, rest, direct in entries
    ]
    if not routes:
        raise InputError("plant.num: all zeros, so no input moves the plant. Correct it.")
    return Realisation(
        tuple(map(tuple, A)), tuple(map(tuple, C)), tuple(routes), p, tuple(owners or [0])
    )


def _with_one_integrator(row: Mapping[int, Ratio]) -> dict[int, Ratio]:
    """One output's entries with a pole at 0, over a common denominator. Apart, each would have an
    integrator of its own, and the output would not tell them apart."""
    split: dict[int, tuple[tuple[Expression, ...], int]] = {}
    for j, (_, bottom) in row.items():
        last = max((k for k, a in enumerate(bottom, 1) if a != 0), default=0)
        if last < len(bottom):
            split[j] = (ONE, *bottom[:last]), len(bottom) - last
    factors = list(dict.fromkeys(factor for factor, _ in split.values()))
    if len(set(split.values())) < 2 or sum(len(each) - 1 for each in factors) > _MOST_MERGED:
        return {}
    most = max(count for _, count in split.values())
    common = [*reduce(_product, factors)[1:], *[ZERO] * most]
    merged: dict[int, Ratio] = {}
    for j, (own, count) in split.items():
        top = reduce(_product, (each for each in factors if each != own), tuple(row[j][0]))
        merged[j] = [*top, *[ZERO] * (most - count)], common
    return merged


def _product(one: Sequence[Expression], other: Sequence[Expression]) -> tuple[Expression, ...]:
    total: list[Expression] = [ZERO] * (len(one) + len(other) - 1)
    for (i, a), (j, b) in product(enumerate(one), enumerate(other)):
        total[i + j] = apply("+", total[i + j], apply("*", a, b))
    return tuple(total)


def _gains(num: Any, outputs: int, inputs: int) -> Any:
    """Beside a matrix of denominators, a matrix of numbers of that size has one for each."""
    if outputs * inputs == 1:
        return num
    rows = parse_matrix(num, "plant.num") if _is_matrix(num) else items_of(num) or []
    if len(rows) != outputs or any(len(items_of(row) or ()) != inputs for row in rows):
        return num
    return [[[each] if items_of(each) is None else each for each in row] for row in rows]


def _polynomials(value: Any, field: str, parameters: Parameters) -> list[list[list[Expression]]]:
    """[output][input][coefficient]."""

    def depth(each: Any) -> int:
        return 1 + max(map(depth, items), default=0) if (items := items_of(each)) is not None else 0

    if _is_matrix(value):
        value = as_vector(value, field)
    if depth(value) < 2:
        value = [[value]]
    elif depth(value) == 2 and len(value) == 1:
        value = [[value[0]]]
    rows = [items_of(row) or [] for row in value]
    if (
        depth(value) > 3
        or (depth(value) == 2 and len(rows) > 1)
        or not all(rows)
        or len(set(map(len, rows))) > 1
    ):
        raise InputError(
            f"{field}: found {describe(value)}. Give the coefficients, highest power first, as in "
            "[147, 1]; for several inputs or outputs, nest them [output][input], as in "
            "[[[147, 1], [90, 1]]]."
        )
    check_size(max(len(rows), len(rows[0])), field, "inputs or outputs")
    listed = [[[each] if items_of(each) is None else each for each in row] for row in rows]
    return [[[parameters.read(c, field) for c in each] for each in row] for row in listed]


def _monic(
    num: Sequence[Expression], den: Sequence[Expression], place: str, parameters: Parameters
) -> Ratio:
    """b_0..b_n and a_1..a_n, for (b_0 s^n + ... + b_n) / (s^n + a_1 s^(n-1) + ... + a_n)."""
    num, den = (
        each[next((k for k, c in enumerate(each) if c != 0), len(each)) :] for each in (num, den)
    )
    if not den:
        raise InputError(f"plant.den{place}: is zero. Give its coefficients, highest power first.")
    if len(num) > len(den):
        raise InputError(
            f"plant.num{place}: has degree {len(num) - 1}, and den has {len(den) - 1}, so the "
            "transfer function is improper: it would need future inputs. Are the two swapped?"
        )
    check_size(len(den) - 1, f"plant.den{place}", "states")
    parameters.require_defined(("/", ONE, den[0]), f"plant.den{place}: its first coefficient")
    padded = [*[ZERO] * (len(den) - len(num)), *num]
    return [apply("/", b, den[0]) for b in padded], [apply("/", a, den[0]) for a in den[1:]]
