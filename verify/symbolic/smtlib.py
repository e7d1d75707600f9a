"""Formulas as standard SMT-LIB 2.6 text.

pysmt's own printer goes through its global environment and writes `(/ 1 4)` for a real, which
strict parsers refuse.
"""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from fractions import Fraction

from pysmt import operators
from pysmt.fnode import FNode

from ...proofs.kernel.loop import Loop
from .encoding import Encoding
from .terms import constant

_OPERATORS = {
    operators.AND: "and",
    operators.OR: "or",
    operators.NOT: "not",
    operators.IMPLIES: "=>",
    operators.IFF: "=",
    operators.ITE: "ite",
    operators.EQUALS: "=",
    operators.LE: "<=",
    operators.LT: "<",
    operators.PLUS: "+",
    operators.MINUS: "-",
    operators.TIMES: "*",
}


class Printer:
    """Prints the formulas of one encoding, and remembers them: queries share most of theirs."""

    def __init__(self) -> None:
        self._known: dict[FNode, tuple[str, dict[str, str]]] = {}

    def script(self, formulas: Iterable[FNode], logic: str = "QF_LRA") -> tuple[str, list[str]]:
        """The text that declares and asserts the formulas, and the names of its real symbols."""
        sorts: dict[str, str] = {}
        assertions: list[str] = []
        for formula in formulas:
            if formula.is_true():
                continue
            if formula not in self._known:
                found: dict[str, str] = {}
                self._known[formula] = f"(assert {_text(formula, found)})", found
            text, found = self._known[formula]
            assertions.append(text)
            sorts.update(found)
        declarations = (f"(declare-const {name} {sort})" for name, sort in sorts.items())
        text = "\n".join([f"(set-logic {logic})", *declarations, *assertions, ""])
        return text, [name for name, sort in sorts.items() if sort == "Real"]


def query_text(loop: Loop, horizon: int, first: int = 0) -> str:
    """A script that is `sat` just when there is an attack at one of the steps first..horizon.

    Raises InputError if a network has a tanh or a sigmoid.
    """
    encoding = Encoding(loop)
    squares = encoding.exact(horizon)
    formulas = [*encoding.attack(horizon, first), *squares]
    body, _ = Printer().script(formulas, "QF_NRA" if squares else "QF_LRA")
    comments = [
        f"Is there a stealthy attack on {loop.name} at one of the steps {first}..{horizon}?",
        f"sat: there is. unsat: there is none. Noise: {loop.noise.mode}.",
        "Symbols are named letter_step_entry, both counted from 0.",
        _legend("x, xhat", loop.states),
        _legend("u, au, ua", loop.inputs),
        _legend("y, r, ay", loop.outputs),
        "quiet_k implies that there is no alarm before step k.",
    ]
    if len(loop.diagram.states) > 2:
        comments.append(
            "loop_NAME is a further state of the loop, such as an integral or a filter."
        )
    if loop.disturbances:
        comments.append(_legend("loop_disturbance", loop.disturbances))
    if loop.setpoint:
        comments.append(_legend("loop_setpoint", loop.outputs))
    if loop.saturates:
        comments.append("rawu and rawua are u and ua before they are clipped.")
    if loop.controller or loop.policy:
        comments.append("controllerN and policyN are layer N of a network, raw before its clip.")
    if loop.policy:
        comments.append("windowN serves to say: the window is below N, or N steps sum low enough.")
    comments += [
        f"phase_{i}_p implies that {loop.outputs[each.sensor]} is authentic at the steps k "
        f"where k + p, modulo {each.period}, is less than {each.steps}."
        for i, each in enumerate(loop.authentication)
        if len(each.phases) > 1
    ]
    header = "".join(f"; {_harmless(line)}\n" for line in comments)
    return f"{header}(set-info :smt-lib-version 2.6)\n{body}(check-sat)\n"


def _legend(letters: str, names: Sequence[str]) -> str:
    return f"Entries of {letters}: " + ", ".join(f"{i} = {name}" for i, name in enumerate(names))


def _harmless(line: str) -> str:
    """A line break in a user's name would end the comment and let the rest be read as commands."""
    return re.sub(r"[^A-Za-z0-9 _.,:=?+-]", "?", line)


def _text(node: FNode, sorts: dict[str, str]) -> str:
    if node.is_symbol():
        sorts[node.symbol_name()] = "Bool" if node.symbol_type().is_bool_type() else "Real"
        return node.symbol_name()
    if node.is_bool_constant():
        return "true" if node.is_true() else "false"
    if node.is_constant():
        return number(constant(node))
    arguments = " ".join([_text(argument, sorts) for argument in node.args()])
    return f"({_OPERATORS[node.node_type()]} {arguments})"


def number(value: Fraction) -> str:
    # Through Decimal, because Python refuses to print very long integers.
    top, bottom = (f"{Decimal(part):f}.0" for part in abs(value).as_integer_ratio())
    text = top if value.denominator == 1 else f"(/ {top} {bottom})"
    return text if value >= 0 else f"(- {text})"
