"""Showing that rows cannot all hold: the one step on which the `smt` engine's `safe` rests.

By Farkas' lemma they cannot just when some sum of their multiples reads 0 < 0 or 1 <= 0. z3 finds
the multiples much sooner than it answers `unsat` to the rows themselves, and the sum is redone
here exactly, so a wrong answer from it proves nothing. A second solver must say `unsat` as well.
"""

from collections.abc import Sequence

from ...proofs.kernel.exact import ONE, ZERO
from .linear import Form, Row, combine, script_of
from .solver import Solver, SolverFailure


def refute(solver: Solver, rows: Sequence[Row], goal: Row | None) -> None:
    """Return only if no point meets the rows and the goal. Raises SolverFailure otherwise."""
    named = {f"m_{i}": row for i, row in enumerate(rows)}
    # The goal's multiple is fixed at 1, which keeps its long numbers out of the solver's matrix.
    columns: dict[str, Form] = {name: {"": c} for name, c in (goal.form if goal else {}).items()}
    for multiple, row in named.items():
        for name, c in row.form.items():
            columns.setdefault(name, {})[multiple] = c
    total = columns.pop("", {})
    demands = [Row(column, "=") for column in columns.values()]
    demands += (Row({m: -ONE}, "<=") for m, row in named.items() if row.relation != "=")
    demands.append(Row(combine([(-ONE, total), (ZERO if goal else ONE, {"": ONE})]), "<="))
    status, multiples = solver.check(*script_of(demands, {}))

    used = [(multiples[m], row) for m, row in named.items() if multiples.get(m)]
    used += [(ONE, goal)] if goal else []
    summed = combine((multiple, row.form) for multiple, row in used)
    left = summed.pop("", ZERO)
    strict = any(row.relation == "<" for _, row in used)
    signs = all(multiple > 0 or row.relation == "=" for multiple, row in used)
    if status != "sat" or summed or not signs or not (left > 0 or (left == 0 and strict)):
        raise SolverFailure("z3 claimed a bound that could not be confirmed")

    if solver.name != "z3":
        script, _ = script_of([row for _, row in used], {})
        if solver.check(script, by=solver.name).status != "unsat":
            raise SolverFailure(f"{solver.name} does not agree with a bound that z3 found")
