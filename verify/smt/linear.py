"""The encoding's linear part, with its equations solved exactly and substituted.

Handed the equations as they stand, z3 pivots on them until every row is dense with long
rationals, and gives no answer at 30 steps. Solved here for the injections and the states, they
leave the residuals as the unknowns, so that the detector's rows have only zeros and ones.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Literal, NamedTuple

from pysmt.fnode import FNode

from ...proofs.kernel.exact import ONE, ZERO, Range, Vector, integers, sqrt_up, times_up
from ...proofs.kernel.limits import pause
from ...proofs.kernel.replay import Run
from ..symbolic.encoding import Encoding
from ..symbolic.smtlib import number
from ..symbolic.terms import Inexpressible, Saturation, Square, Values, constant

Form = dict[str, Fraction]
"""A linear form: the coefficient of each unknown, and under the name "" the constant."""


@dataclass(frozen=True, eq=False)
class Row:
    """form <= 0, form < 0 or form = 0."""

    form: Form
    relation: Literal["<=", "<", "="]

    @cached_property
    def _sides(self) -> str:
        (whole,), _ = integers([list(self.form.values())])
        shared = math.gcd(*whole)
        form = {name: Fraction(value // shared) for name, value in zip(self.form, whole)}
        return f"{sum_text(form)} {number(-form.get('', ZERO))}"

    def text(self, closed: bool = False) -> str:
        pause()
        relation = "<=" if closed and self.relation == "<" else self.relation
        return f"(assert ({relation} {self._sides}))"


class ClipForm(NamedTuple):
    """A clip over the unknowns. Its value is the argument plus the unknown named `excess`."""

    excess: str
    argument: Form
    limits: Range


def script_of(rows: Sequence[Row], form: Form, closed: bool = False) -> tuple[str, list[str]]:
    """SMT-LIB that asserts the rows, and the names that it declares: theirs and the form's."""
    forms = (*(row.form for row in rows), form)
    names = list(dict.fromkeys(name for each in forms for name in each if name))
    declarations = (f"(declare-const {name} Real)" for name in names)
    lines = ["(set-logic QF_LRA)", *declarations, *(row.text(closed) for row in rows)]
    return "\n".join(lines), names


def sum_text(form: Form) -> str:
    """The form without its constant, in SMT-LIB."""
    terms = [f"(* {number(value)} {name})" for name, value in form.items() if name]
    return f"(+ {' '.join(terms)})" if len(terms) > 1 else terms[0] if terms else "0.0"


def value_of(form: Form, point: Values) -> Fraction:
    """The form's value. An unknown that the point leaves out is in no row, and is taken as 0."""
    return sum((c * point.get(name, ZERO) if name else c for name, c in form.items()), ZERO)


class Elimination:
    """`Encoding.stealthy` as rows over as few unknowns as its equations leave.

    Each square is rescaled to a pair of unknowns (t, s), with t^2 <= s <= 1 on every stealthy
    run, and s = t^2 to 15 digits. Nothing in `rows` ties the two together. Each clip
    adds one unknown, its excess, which `rows` leaves free. The loop's phases must be pinned.

    With `rough`, what each step solves for is rounded to doubles. The numbers then stay short,
    and the rows can suggest a run, but prove nothing.
    """

    def __init__(
        self, encoding: Encoding, check_time: Callable[[], object], rough: bool = False
    ) -> None:
        self.encoding = encoding
        self._check_time, self._rough = check_time, rough
        self._solved: dict[str, Form] = {}
        self._seen: set[str] = set()
        self._clips: list[list[ClipForm]] = []
        self._rows = [self._absorb([encoding.start], (), ())]
        # A start that is free in every direction is in no formula, yet is older than step 0.
        self._seen.update(s.symbol_name() for state in encoding.states(0).values() for s in state)

    def rows(self, k: int) -> list[Row]:
        """What holds on a run that is stealthy up to k."""
        while len(self._rows) <= k:
            self._check_time()
            step = self.encoding.steps(len(self._rows))[-1]
            formulas = [step.equations, step.allowed, step.silent]
            self._rows.append(self._absorb(formulas, step.squares, step.clips))
            self._clips.append(
                [
                    ClipForm(_excess(c), self._over_unknowns(c.argument), c.limits)
                    for c in step.clips
                ]
            )
        return [row for rows in self._rows[: k + 1] for row in rows]

    def squares(self, k: int) -> list[tuple[str, str]]:
        """The names (t, s) of the squares of steps 0..k-1."""
        self.rows(k)
        return [_pair(square) for step in self.encoding.steps(k) for square in step.squares]

    def clips(self, k: int) -> list[ClipForm]:
        """The clips of steps 0..k-1, in order."""
        self.rows(k)
        return [clip for clips in self._clips[:k] for clip in clips]

    def form(self, row: Vector, k: int) -> Form:
        """row . x_k."""
        self.rows(k)
        return self._over_unknowns(self.encoding.dot(row, self.encoding.x(k)))

    def run(self, point: Values, k: int) -> Run:
        return self.encoding.run(
            lambda name: value_of(self._solved.get(name, {name: ONE}), point), k
        )

    def _kept(self, form: Form) -> Form:
        return {name: Fraction(float(c)) for name, c in form.items()} if self._rough else form

    def _over_unknowns(self, term: FNode) -> Form:
        return substitute(_form(term), self._solved)

    def _absorb(
        self, formulas: Iterable[FNode], squares: Iterable[Square], clips: Iterable[Saturation]
    ) -> list[Row]:
        rows: list[Row] = []
        for clip in clips:
            value, argument = clip.value.symbol_name(), clip.argument.symbol_name()
            rows.append(Row({value: -ONE, argument: ONE, _excess(clip): ONE}, "="))
            self._seen.add(_excess(clip))  # So that it is never solved for.
        rows += (row for formula in formulas for row in _rows(formula))
        for square in squares:
            if not isinstance(square.cap, Fraction):
                raise Inexpressible(
                    "the policy's threshold has no upper limit, and the smt engine needs one: "
                    "clip the network's first output"
                )
            t, s = _pair(square)
            self._solved[square.root.symbol_name()] = _nonzero({t: _root_up(square.cap)})
            self._solved[square.value.symbol_name()] = _nonzero({s: square.cap})
        # Only this step's symbols are solved for, so that what earlier steps gave stays final.
        fresh = {name for row in rows for name in row.form if name and name not in self._seen}
        self._seen |= fresh
        bounded = {name for row in rows if row.relation != "=" for name in row.form}
        solved: dict[str, Form] = {}
        kept: list[Row] = []
        for row in rows:
            form = substitute(substitute(row.form, self._solved), solved)
            choices = [name for name in form if name in fresh]
            if row.relation != "=" or not choices:
                kept.append(Row(form, row.relation))
                continue
            # Solving for a symbol that has bounds turns them into dense rows.
            pivot = min(choices, key=lambda name: name in bounded)
            factor = -form.pop(pivot)
            solution = {pivot: {name: value / factor for name, value in form.items()}}
            solved = {
                name: substitute(old, solution) if pivot in old else old
                for name, old in solved.items()
            } | solution
        self._solved |= {name: self._kept(form) for name, form in solved.items()}
        final = (Row(substitute(row.form, solved), row.relation) for row in kept)
        return [row for row in final if row.form or row.relation == "<"]


def _pair(square: Square) -> tuple[str, str]:
    return f"t_{square.root.symbol_name()}", f"s_{square.root.symbol_name()}"


def _excess(clip: Saturation) -> str:
    return f"excess_{clip.value.symbol_name()}"


def _root_up(value: Fraction) -> Fraction:
    """A decimal of about 16 digits that is at least the square root."""
    digits = (value.numerator.bit_length() - value.denominator.bit_length()) * 3 // 20
    scale = Fraction(10) ** (16 - digits)
    return sqrt_up(times_up(1, value * scale**2)) / scale


def _rows(formula: FNode) -> Iterator[Row]:
    if formula.is_and():
        for part in formula.args():
            yield from _rows(part)
    elif formula.is_le() or formula.is_lt() or formula.is_equals():
        left, right = map(_form, formula.args())
        relation = "<=" if formula.is_le() else "<" if formula.is_lt() else "="
        yield Row(combine([(ONE, left), (-ONE, right)]), relation)
    elif not formula.is_true():
        raise NotImplementedError("the formula is not a conjunction of linear constraints")


def _form(term: FNode) -> Form:
    if term.is_symbol():
        return {term.symbol_name(): ONE}
    if term.is_constant():
        return _nonzero({"": constant(term)})
    if term.is_plus():
        return combine((ONE, _form(part)) for part in term.args())
    if term.is_times() and len(term.args()) == 2 and term.arg(0).is_constant():
        return combine([(constant(term.arg(0)), _form(term.arg(1)))])
    raise NotImplementedError("the term is not linear")


def substitute(form: Form, solved: dict[str, Form]) -> Form:
    return combine((value, solved.get(name, {name: ONE})) for name, value in form.items())


def combine(parts: Iterable[tuple[Fraction, Form]]) -> Form:
    total: Form = {}
    for factor, form in parts:
        pause()
        for name, value in form.items():
            term = value if factor == 1 else factor * value
            total[name] = total[name] + term if name in total else term
    return _nonzero(total)


def _nonzero(form: Form) -> Form:
    return {name: value for name, value in form.items() if value}
