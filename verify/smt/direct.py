"""Questions with clips and no square, handed to z3 as they stand.

z3 learns from one case of the `ite`s for the next, which the engine's own splitting does not.
"""

from collections.abc import Iterable
from fractions import Fraction

from ...proofs.kernel.diagram import Within
from ...proofs.kernel.exact import ZERO
from ...proofs.kernel.loop import Face, Loop
from ...proofs.kernel.replay import Run
from ..attacks.witness import confirmed
from ..symbolic.encoding import Encoding
from ..symbolic.smtlib import Printer
from .solver import Solver, SolverFailure
from .witness import rounded, tightened


def suits(loop: Loop) -> bool:
    """Whether the loop has a network, and nothing quadratic."""
    diagram = loop.diagram
    gaussian = any(None in ranges for ranges in diagram.inputs.values())
    ranged = all(isinstance(test.rule, Within) for test in diagram.tests)
    return diagram.has_network and ranged and not gaussian


def refuted(solver: Solver, loop: Loop, face: Face, k: int) -> bool:
    """Whether no stealthy run is beyond the face at step k."""
    encoding = Encoding(loop)
    script, _ = Printer().script([*encoding.stealthy(k), encoding.outside([face], k)])
    if solver.check(script).status != "unsat":
        return False
    if solver.name != "z3" and solver.check(script, by=solver.name).status != "unsat":
        raise SolverFailure(f"{solver.name} does not agree with a bound that z3 found")
    return True


def attack(
    solver: Solver, loop: Loop, face: Face, k: int, margins: Iterable[Fraction]
) -> Run | None:
    """A confirmed attack on the face at step k, sought at each margin in turn."""
    for margin in margins:
        encoding = tightened(loop, margin)
        beyond = encoding.beyond(face.row, face.level + margin * abs(face.level), k)
        status, values = solver.check(*Printer().script([*encoding.stealthy(k), beyond]))
        if status == "sat":
            run = rounded(loop, encoding.run(lambda name, v=values: v.get(name, ZERO), k))
            if confirmed(loop, run):
                return run
    return None
