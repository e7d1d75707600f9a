"""Both engines on a diagram that no model file gives: a controller state, and further tests."""

import subprocess
import sys
from dataclasses import dataclass, fields, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
import pytest

from stealthbound.models import model_from_dict
from stealthbound.proofs.kernel import diagram as blocks
from stealthbound.proofs.kernel.diagram import Clip, State, Sum, Term, Within
from stealthbound.proofs.kernel.exact import FREE, ONE, ZERO, Range
from stealthbound.proofs.kernel.loop import Loop
from stealthbound.proofs.kernel.replay import stealthy_states
from stealthbound.proofs.kernel.rules import RULES, ChiSquaredRule, CusumRule, MewmaRule
from stealthbound.proofs.kernel.system import System
from stealthbound.proofs.kernel.wiring import wire
from stealthbound.verify.conic import ConicEngine
from stealthbound.verify.conic.attacks import runs_of
from stealthbound.verify.conic.prover import Prover
from stealthbound.verify.detectors import SETS
from stealthbound.verify.engine import Budget
from stealthbound.verify.exact_loop import exact_loop
from stealthbound.verify.smt import SmtEngine
from stealthbound.verify.smt.witness import tightened
from stealthbound.verify.symbolic.encoding import Encoding
from stealthbound.verify.symbolic.terms import Inexpressible

STEPS, ROW = 3, (ONE, ZERO)
HALF, UNIT = Fraction(1, 2), ((ONE,),)
SECOND = {
    "chi2": ChiSquaredRule(UNIT, HALF, 2),
    "cusum": CusumRule(UNIT, HALF, Fraction(1, 10)),
    "mewma": MewmaRule(UNIT, HALF, HALF),
    "range": Within([Range(-HALF, HALF / 2)]),
}
MODEL = {
    "format": 1,
    "plant": {
        "time": "discrete",
        "dt": 1,
        "A": [[0.9, 0.4], [-0.1, 0.7]],
        "B": [[0.2], [1]],
        "C": [[1, 0.3], [0.2, 1]],
        "D": [[0.1], [0]],
    },
    "controller": {"K": [[0.5, 0.3]]},
    "noise": {"process": [[0.4, 0.1], [0.1, 0.9]], "sensor": [[0.5, 0.1], [0.1, 0.2]]},
    "detector": {"kind": "chi2", "window": 2, "threshold": 9},
    "attack": {"y1": [-np.inf, np.inf]},
    "safe": {"x1": [-4, 5]},
    "initial": {"x1": [-0.1, 0.2], "x2": [0, 0]},
}


@dataclass(frozen=True)
class Extended(Loop):
    """With integral action on y1, and a second test on the first entry of the residual."""

    second: object = None
    integrator_limits: Range = FREE

    @cached_property
    def diagram(self):
        diagram = wire(self, self.noise)
        diagram.states["z"] = State("controller", 1, "z_next")
        diagram.signals.update(
            integral=Sum(Term("z"), Term("y", (ROW,))),
            z_next=Clip("integral", [self.integrator_limits]),
            command=Sum(Term("estimate", self.K, -1), Term("z", None, -HALF)),
            part=Sum(Term("r", (ROW,))),
        )
        if self.second:
            diagram.tests.append(blocks.Test("second", ("part",), self.second))
        return diagram


@pytest.fixture(scope="module")
def plain():
    return exact_loop(model_from_dict(MODEL), "none")


def extended(loop, **changes):
    return Extended(**{each.name: getattr(loop, each.name) for each in fields(loop)} | changes)


def bound(engine, loop):
    extent = engine.extent(loop, [ROW], STEPS, Budget(120))
    assert not extent.reason
    return float(extent.upper[0][STEPS])


@pytest.mark.parametrize(
    ("kind", "alone"), [("chi2", True), ("cusum", False), ("mewma", False), ("range", True)]
)
def test_both_engines_give_the_bound_that_a_replayed_run_reaches(plain, kind, alone):
    loop = extended(plain, second=SECOND[kind], detector=None if alone else plain.detector)
    upper = bound(ConicEngine(), loop)
    assert bound(SmtEngine(), loop) == pytest.approx(upper, rel=1e-3)
    # The second test and the integrator both matter.
    assert upper < 0.9 * bound(ConicEngine(), extended(plain))
    assert bound(ConicEngine(), extended(plain)) > 1.1 * bound(ConicEngine(), plain)

    prover = Prover(System(loop), STEPS, Budget(120))
    program = prover.program(STEPS, {}, None, margin=1e-5)
    solution = prover.maximise(program, prover.floats.objective(ROW))
    reached = stealthy_states(loop, next(runs_of(prover.floats, solution)))[-1].entry(0)
    assert upper * (1 - 1e-3) < reached <= upper


def test_both_engines_follow_a_further_clip(plain):
    free = extended(plain, second=SECOND["range"], detector=None)
    loop = replace(free, integrator_limits=Range(-HALF / 5, HALF / 5))
    upper = bound(ConicEngine(), loop)
    assert bound(SmtEngine(), loop) == pytest.approx(upper, rel=1e-3)
    assert upper < 0.9 * bound(ConicEngine(), free)


def test_an_attack_is_sought_inside_every_test(plain):
    tests = tightened(extended(plain, second=SECOND["cusum"]), HALF).diagram.tests
    assert [each.rule.threshold for each in tests] == [plain.detector.threshold / 2, HALF / 2]


def test_two_things_cannot_share_a_symbol(plain):
    with pytest.raises(Inexpressible, match="symbol x"):
        Encoding(plain).symbols("x", 0, 1)


def test_every_rule_has_its_set():
    assert SETS.keys() == RULES.keys()


@pytest.mark.parametrize(
    ("engine", "other"), [("conic", "pysmt"), ("smt", "stealthbound.verify.conic")]
)
def test_an_engine_does_not_load_the_other(engine, other):
    code = f"import sys, stealthbound.verify.{engine}; sys.exit({other!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
