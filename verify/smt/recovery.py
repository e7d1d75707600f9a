"""Whether a run that may raise alarms, and so start a recovery, can leave the safe set.

z3 gets the `ite` formula as it stands. Only the squares are relaxed: each lies above some tangents
and below some chords, and more are added wherever a model gets a square wrong.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

import numpy as np
from pysmt.fnode import FNode

from ...models import Model, NoiseMode
from ...models.network import Network
from ...models.simulation.stepper import Stepper
from ...models.simulation.supervisor import Supervisor
from ...proofs.kernel.exact import ZERO, Range
from ...proofs.kernel.replay import Run
from ..attacks.witness import Inputs
from ..engine import Budget, OutOfTime
from ..symbolic.encoding import Encoding
from ..symbolic.smtlib import Printer
from ..symbolic.switching import Switching
from ..symbolic.terms import Inexpressible, Square, Values
from .settings import CLEARANCE
from .solver import Solver, SolverFailure
from .witness import rounded


@dataclass(frozen=True)
class Escape:
    """The answer of `recovery_query`.

    Attributes
    ----------
    verdict : {"safe", "unsafe", "unknown"}
        "safe" rests on z3's `unsat`.
    run : Run or None
        It leaves the safe set at some step, both in exact numbers and in the simulator.
    reason : str
        Why the verdict is "unknown".

    Examples
    --------
    >>> import numpy as np
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.network import Layer, Network
    >>> from stealthbound.verify.engine import Budget
    >>> from stealthbound.verify.smt.recovery import recovery_query
    >>> model = load_model("ttc")
    >>> linear = Network((Layer(-model.K, np.zeros(1), -np.ones(1), np.ones(1)),))
    >>> recovery_query(model, linear, 1, Budget(0)).reason
    'the time limit of 0 s ran out'
    """

    verdict: Literal["safe", "unsafe", "unknown"]
    run: Run | None = None
    reason: str = ""


def recovery_query(
    model: Model, recovery: Network, horizon: int, budget: Budget, *, noise: NoiseMode = "none"
) -> Escape:
    """Bounded model checking of the switched loop: can any run, alarms or not, leave the safe set?

    Parameters
    ----------
    model : Model
        The loop. It needs a preferred region.
    recovery : Network
        The recovery controller, from the trusted estimate to the input: piecewise linear.
    horizon : int
        The steps 0..horizon are covered.
    budget : Budget
        The time allowed.
    noise : {"none", "bounded"}
        The noise that is covered.

    Returns
    -------
    Escape

    Examples
    --------
    >>> import numpy as np
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.network import Layer, Network
    >>> from stealthbound.verify.engine import Budget
    >>> from stealthbound.verify.smt.recovery import recovery_query
    >>> model = load_model("ttc")
    >>> linear = Network((Layer(-model.K, np.zeros(1), -np.ones(1), np.ones(1)),))
    >>> recovery_query(model, linear, 1, Budget(60)).verdict
    'safe'
    """
    try:
        encoding, printer = Switching(model, recovery, noise), Printer()
        question = encoding.escape(horizon)
        squares = [square for step in encoding.steps(horizon) for square in step.squares]
        cuts = [encoding.make.LE(encoding.number(0), square.value) for square in squares]
        clear: list[FNode] = []
        with Solver("z3", budget) as solver:
            while (
                answer := solver.check(*printer.script(question + cuts + clear))
            ).status == "sat":
                values = answer.values
                run = rounded(
                    encoding.loop, encoding.run(lambda n, v=values: v.get(n, ZERO), horizon)
                )
                if _escapes(model, recovery, Inputs.of(encoding.loop, run)):
                    exactly = [*question, *following(solver, encoding, run)]
                    if solver.check(printer.script(exactly)[0]).status == "sat":
                        return Escape("unsafe", run)
                if more := [cut for each in squares for cut in _cuts(encoding, each, values)]:
                    cuts += more
                elif clear:
                    break
                else:
                    # There is a run, but on the edge of a switch, where rounding decides.
                    tests = [*encoding.tests, question[-1]]
                    clear = [each for test in tests for each in _clear(encoding, test)]
    except (OutOfTime, SolverFailure, OverflowError, Inexpressible) as failure:
        return Escape("unknown", reason=str(failure))
    if clear:
        return Escape("unknown", reason="no run that leaves the safe set has margin to replay")
    return Escape("safe")


def following(solver: Solver, encoding: Encoding, run: Run) -> list[FNode]:
    """Linear formulas whose one model is a given run: each square is set from its root.

    Parameters
    ----------
    solver : Solver
        Finds the roots, step by step.
    encoding : Encoding
        The loop's formulas.
    run : Run
        The initial state and the inputs.

    Returns
    -------
    list of pysmt formulas

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.verify.engine import Budget
    >>> from stealthbound.verify.exact_loop import exact_loop
    >>> loop = exact_loop(load_model("ttc"))
    >>> from stealthbound.proofs.kernel.replay import Run
    >>> from stealthbound.verify.smt.recovery import following
    >>> from stealthbound.verify.smt.solver import Solver
    >>> from stealthbound.verify.symbolic.encoding import Encoding
    >>> with Solver("z3", Budget(60)) as solver:
    ...     following(solver, Encoding(loop), Run((1, 0), (0, 0), (), (), (), ()))[0]
    ((x_0_0 = 1.0) & (x_0_1 = 0.0))
    """
    formulas, printer = encoding.pinned(run), Printer()
    for step in encoding.steps(run.steps):
        formulas += [step.equations, step.clipping]
        if step.squares:
            status, values = solver.check(*printer.script(formulas))
            if status != "sat":
                raise SolverFailure("z3 could not follow a run")
            true = [values[square.root.symbol_name()] ** 2 for square in step.squares]
            terms = [square.value for square in step.squares]
            formulas.append(encoding.within(terms, [Range(each, each) for each in true]))
    return formulas


def _cuts(encoding: Switching, square: Square, values: Values) -> Iterator[FNode]:
    """Lines that hold for a true square and not for these values, if they are far enough off."""
    make, (root, value, _) = encoding.make, square
    z, s = values[root.symbol_name()], values[value.symbol_name()]
    if (error := abs(s - z * z)) <= CLEARANCE**2 * z * z:
        return
    # A power of two whose square is below the error keeps the numbers short, and still cuts.
    width = Fraction(2) ** (
        (error.numerator.bit_length() - error.denominator.bit_length() - 1) // 2
    )
    low = z // width * width
    high = low + width

    def line(a: Fraction, b: Fraction) -> FNode:
        return encoding.dot((a + b, -a * b), (root, encoding.number(1)))

    yield make.LE(line(low, low), value)
    yield make.LE(line(high, high), value)
    yield make.Implies(encoding.within([root], [Range(low, high)]), make.LE(value, line(low, high)))


def _clear(encoding: Switching, formula: FNode) -> Iterator[FNode]:
    """Formulas that keep each inequality in this one away from its edge."""
    make = encoding.make
    if formula.is_le() or formula.is_lt():
        gap = encoding.dot((Fraction(1), Fraction(-1)), formula.args())
        yield make.Not(encoding.within([gap], [Range(-CLEARANCE, CLEARANCE)]))
    elif not formula.is_equals():
        for part in formula.args():
            yield from _clear(encoding, part)


def _escapes(model: Model, recovery: Network, inputs: Inputs) -> bool:
    """Whether the run leaves the safe set in doubles."""
    loop, supervisor = Stepper(model, inputs.x0[None], inputs.xhat0[None]), Supervisor(model, 1)
    for ay, au, w, v in zip(inputs.sensor_attack, inputs.actuator_attack, inputs.w, inputs.v):
        if loop.unsafe()[0]:
            break
        before = loop.xhat
        override = supervisor.suspicious, supervisor.command(recovery(supervisor.estimate))
        step = loop.step(sensor_attack=ay, actuator_attack=au, w=w, v=v, override=override)
        supervisor.record(before, step.u, step.y)
        supervisor.react(step.alarm)
    return bool(loop.unsafe()[0] and np.isfinite(loop.x).all())
