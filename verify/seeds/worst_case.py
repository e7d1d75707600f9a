"""The hardest noise-free stealthy push on one face at one step, whether or not it crosses."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...proofs.gates.system import GatedSystem
from ...proofs.kernel.exact import Range
from ...proofs.kernel.limits import pause
from ...proofs.kernel.loop import Face, Loop
from ...proofs.kernel.replay import Run
from ...proofs.kernel.system import Facts
from ..attacks.witness import Inputs, float_model
from ..conic.attacks import runs_of
from ..conic.float_system import FloatSystem
from ..conic.program import Program, Solution
from ..conic.scales import Estimator
from ..conic.settings import CAPS, MARGINS
from ..conic.solver import SolverFailure, Status
from ..conic.splitting import pieces_at
from ..engine import Budget


class Push(NamedTuple):
    value: float
    """The face's row . x at the last step."""
    floats: FloatSystem
    solution: Solution

    def run(self) -> Run | None:
        """The push as a run that raises no alarm in the simulator."""
        loop = self.floats.system.loop
        for run in runs_of(self.floats, self.solution):
            if not Inputs.of(loop, run).play(float_model(loop)).alarm.any():
                return run
        return None


def push(loop: Loop, face: Face, step: int) -> Push | None:
    """A search in floats, which proves nothing. With clips it may miss the very best.

    Only the solver's count of iterations limits it, so the answer does not depend on the clock.
    """
    system = GatedSystem(loop)
    floats = FloatSystem(system)

    def solve(known: Facts) -> Solution | None:
        facts = system.facts(system.objective(face.row), step, loop.phases[0], known)
        for cap in (np.inf, CAPS[1]):
            try:
                program = Program(floats, scales, step, facts, MARGINS[0], cap)
                solution = program.maximise(floats.objective(face.row), Budget())
            except SolverFailure:
                pause()
                continue
            if solution.status is not Status.UNBOUNDED:
                return solution if solution.status is Status.SOLVED else None
        return None

    def held(solution: Solution) -> dict[int, dict[int, Range]]:
        path = floats.follow(solution.origin, solution.path)[:-1]
        return {
            gate.signal: dict(enumerate(pieces_at(gate.limits, path @ floats.watched[gate.signal])))
            for gate in system.gates
        }

    def candidates() -> Iterator[Solution | None]:
        gates = {gate.signal: dict.fromkeys(range(step), gate.limits) for gate in system.gates}
        yield (unclipped := solve(gates))
        pressed = unclipped is None or unclipped.binding_signals[:, list(gates)].any()
        if gates and pressed and (relaxed := solve({})):
            yield solve(held(relaxed))

    with np.errstate(all="ignore"):
        scales = Estimator(floats).through(step)
        best = max(filter(None, candidates()), key=lambda each: each.value, default=None)
    return Push(best.value, floats, best) if best else None
