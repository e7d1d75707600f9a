"""A guess, in doubles, at which rows of a linear program matter.

Case splits add dense rows with long numbers, among which z3 can pivot for many seconds. A wrong
guess costs only time: whatever z3 finds on the guessed rows is checked against all the others.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import linprog

from .linear import Form, Row
from .settings import BINDING_SLACK


def likely_rows(rows: Sequence[Row], form: Form, seconds: float) -> list[Row]:
    """The rows that seem to hold the form down, or to contradict each other. In doubt, all."""
    names = list(dict.fromkeys(["", *form, *(name for row in rows for name in row.form)]))
    column = {name: i for i, name in enumerate(names)}
    table = np.zeros((len(rows) + 1, len(names)))
    for line, each in zip(table, [form, *(row.form for row in rows)]):
        for name, value in each.items():
            line[column[name]] = float(value)
    if len(names) == 1:
        return list(rows)
    sizes = abs(table[:, 1:]).max(axis=1, keepdims=True)
    table /= np.where(sizes > 0, sizes, 1)
    if not np.isfinite(table).all():
        return list(rows)
    equal = np.array([row.relation == "=" for row in rows], dtype=bool)
    owner = np.concatenate([np.arange(len(rows)), np.flatnonzero(equal)])
    sides = np.vstack([table[1:], -table[1:][equal]])

    def solve(cost: Any, matrix: Any) -> Any:
        options = {"time_limit": seconds}
        return linprog(cost, matrix, -sides[:, 0], bounds=(None, None), options=options)

    if (result := solve(-table[0, 1:], sides[:, 1:])).status == 0:
        return [rows[i] for i in np.unique(owner[result.slack < BINDING_SLACK])]
    if result.status == 2:
        # Ease every row by as little as can be: those with a price are in conflict.
        eased = np.column_stack([sides[:, 1:], -np.ones(len(sides))])
        if (result := solve(np.eye(len(names))[-1], eased)).status == 0:
            return [rows[i] for i in np.unique(owner[result.ineqlin.marginals != 0])]
    return list(rows)
