"""A guess, in doubles, at which rows of a linear program matter.

Case splits add dense rows with long numbers, among which z3 can pivot for many seconds. A wrong
guess costs only time: whatever z3 finds on the guessed rows is checked against all the others.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog

from ...models.linalg import Array
from .linear import Form, Row
from .settings import BINDING_SLACK


class _Program(NamedTuple):
    """The form and the rows in doubles, each scaled to size 1. Column 0 has the constants."""

    names: list[str]
    gains: Array
    sides: Array
    """An equation has two."""
    owner: np.ndarray
    """The row of each side."""

    @staticmethod
    def of(rows: Sequence[Row], form: Form) -> "_Program | None":
        names = list(dict.fromkeys(["", *form, *(name for row in rows for name in row.form)]))
        column = {name: i for i, name in enumerate(names)}
        table = np.zeros((len(rows) + 1, len(names)))
        for line, each in zip(table, [form, *(row.form for row in rows)]):
            for name, value in each.items():
                line[column[name]] = float(value)
        if len(names) == 1:
            return None
        sizes = abs(table[:, 1:]).max(axis=1, keepdims=True)
        table /= np.where(sizes > 0, sizes, 1)
        if not np.isfinite(table).all():
            return None
        equal = np.array([row.relation == "=" for row in rows], dtype=bool)
        owner = np.concatenate([np.arange(len(rows)), np.flatnonzero(equal)])
        return _Program(names, table[0], np.vstack([table[1:], -table[1:][equal]]), owner)

    def solve(self, cost: Array, matrix: Array, seconds: float) -> Any:
        options = {"time_limit": seconds}
        return linprog(cost, matrix, -self.sides[:, 0], bounds=(None, None), options=options)

    def maximise(self, seconds: float) -> Any:
        return self.solve(-self.gains[1:], self.sides[:, 1:], seconds)

    def binding(self, rows: Sequence[Row], result: Any) -> list[Row]:
        return [rows[i] for i in np.unique(self.owner[result.slack < BINDING_SLACK])]


def likely_rows(rows: Sequence[Row], form: Form, seconds: float) -> list[Row]:
    """The rows that seem to hold the form down, or to contradict each other. In doubt, all."""
    if (program := _Program.of(rows, form)) is None:
        return list(rows)
    if (result := program.maximise(seconds)).status == 0:
        return program.binding(rows, result)
    if result.status == 2:
        # Ease every row by as little as can be: those with a price are in conflict.
        eased = np.column_stack([program.sides[:, 1:], -np.ones(len(program.sides))])
        if (result := program.solve(np.eye(len(program.names))[-1], eased, seconds)).status == 0:
            return [rows[i] for i in np.unique(program.owner[result.ineqlin.marginals != 0])]
    return list(rows)


class Guess(NamedTuple):
    value: float
    """inf if the form seems to have no largest value; -inf if there seems to be no point."""
    point: dict[str, float]
    binding: list[Row]


def likely_peak(rows: Sequence[Row], form: Form) -> Guess:
    """About the form's largest value on the rows. No clock limits it."""
    program = _Program.of(rows, form)
    result = program and program.maximise(math.inf)
    if not (program and result and result.status == 0):
        return Guess(math.inf if result and result.status == 3 else -math.inf, {}, [])
    point = dict(zip(program.names, [1.0, *result.x.tolist()]))
    value = sum(float(c) * point[name] for name, c in form.items())
    return Guess(value, point, program.binding(rows, result))
