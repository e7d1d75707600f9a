"""Which column is which signal, in a log that has no header."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..errors import InputError, listed
from .cells import Numbers, is_missing
from .table import Cells, Table
from .times import is_stamp

_NUMBERED = re.compile(r"column([1-9]\d{0,4})")
_LEAST_ROWS, _MOST_LISTED = 3, 8


class Layout(NamedTuple):
    table: Table
    """To be read in place of the one that was given."""
    places: dict[str, int]
    time: int | None
    assumed: str
    """In words."""
    guessed: bool
    """Nothing but the order of the model's signals says that it is right."""


def numbered(names: Sequence[str]) -> dict[str, int]:
    """The place of each signal that is named after it, as `column3` is."""
    return {name: int(found[1]) - 1 for name in names if (found := _NUMBERED.fullmatch(name))}


def by_number(table: Table, places: dict[str, int], taken: Collection[int], dt: float) -> Layout:
    """For signals named after their places. A first column that none has may be the time."""
    for name in (name for name, place in places.items() if place >= table.width):
        raise InputError(
            f"found {table.width} columns and no header, and the model reads {name}. Give a log "
            f"with the columns that the model was made from, or pass --column {name}=NUMBER."
        )
    assumed, time = "there is no header, so each signal named columnN is taken from column N", None
    if 0 not in (*places.values(), *taken):
        table, step = _first_step(table, 0)
        if step is not None and not abs(step - dt) > dt / 2:
            assumed, time = f"{assumed}, and the time from column 1", 0
    return Layout(table, places, time, assumed, False)


def by_order(
    table: Table,
    outputs: Sequence[str],
    inputs: Sequence[str],
    taken: Collection[int],
    *,
    needs_inputs: bool,
    seek_time: bool,
) -> Layout:
    """The outputs and then the inputs, perhaps after the time, where only one such layout has as
    many columns as are not `taken`."""
    free, step = [i for i in range(table.width) if i not in taken], None
    if seek_time and free:
        table, step = _first_step(table, free[0])
    groups = [(*outputs, *inputs), *[tuple(outputs)] * bool(inputs and not needs_inputs)]
    fits = [
        (timed, names)
        for names in groups
        for timed in (False, True)[: 1 + (step is not None)]
        if timed + len(names) == len(free)
    ]
    # A first column that rises as a clock does is never taken for a reading unasked.
    if len(fits) != 1 or fits[0][0] != (step is not None):
        wanted = (
            f"{listed(groups[0], _MOST_LISTED)} in this order, with or without a time before them"
        )
        doubt = f"which does not fit {wanted}"
        if fits:
            doubt = f"and the first may be the time or {outputs[0]}"
        raise InputError(
            f"found {table.width} column{'s' * (table.width != 1)} and no header, {doubt}. Add a "
            f"header, or say which to use: --column {outputs[0]}=NUMBER"
        )
    timed, names = fits[0]
    order = listed(("time",) * timed + names, _MOST_LISTED)
    assumed = (
        f"there is no header, so the columns are taken to be {order}, in this order. If they are "
        f"not, pass --column {outputs[0]}=NUMBER and so on"
    )
    return Layout(table, dict(zip(names, free[timed:])), free[0] if timed else None, assumed, True)


def _first_step(table: Table, place: int) -> tuple[Table, float | None]:
    """The usual step of a column that rises as a clock does, NaN for one of dates or clock times,
    and otherwise None. The table's rows can be read only once, so a new table comes with it."""
    rest = table.blocks(range(table.width))
    first = next(rest, None)

    def blocks(places: Sequence[int]) -> Iterator[Cells]:
        for lines, cells in chain([first] if first else [], rest):
            yield lines, [cells[i] for i in places]

    return replace(table, blocks=blocks), _step(first[1][place], first[0]) if first else None


def _step(cells: Sequence[str] | np.ndarray, lines: Sequence[int]) -> float | None:
    if not isinstance(cells, np.ndarray):
        if is_stamp(next((each for each in cells if not is_missing(each)), "")):
            return np.nan
        (numbers := Numbers()).learn([cells])
        try:
            cells = numbers(cells, lines, "time")
        except InputError:
            return None  # It is reported when the column is read.
    steps = np.diff(cells[np.isfinite(cells)])
    if len(steps) < _LEAST_ROWS - 1 or not (usual := float(np.median(steps))) > 0:
        return None
    regular = (abs(steps - usual) < usual / 4).mean() >= 0.5
    return usual if regular and (steps >= 0).mean() > 0.95 else None
