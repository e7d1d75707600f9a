"""The encoding with the switch to recovery: an alarm sets a mode, and the run goes on.

The rules are those of `models.recovery.Supervisor`. The filter's gains and the region's centre are
computed in doubles, as there, and then taken as exact.
"""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction

from pysmt.fnode import FNode
from pysmt.typing import BOOL

from ...models import InputError, Model, NoiseMode
from ...models.network import Network
from ...models.simulation.supervisor import (
    HAND_BACK,
    TAKE_BACK,
    home_of,
    honest_filter,
    recovery_of,
)
from ...proofs.kernel.diagram import Signals, Sum, Term
from ...proofs.kernel.exact import ONE, ZERO, Range, decimal
from ..exact_loop import exact_loop, exact_matrix, exact_network, exact_ranges
from .encoding import Encoding, Step
from .terms import Terms, require_clips


class Switching(Encoding):
    """`recovery` maps the trusted estimate to the input. `Step.equations` hold the switch."""

    _past_alarms = True

    def __init__(self, model: Model, recovery: Network, noise: NoiseMode = "none") -> None:
        if model.preferred is None:
            raise InputError(f"{model.source}: preferred: missing, and recovery needs it. Add it.")
        if noise == "gaussian":
            raise InputError("a solver bounds no risk across a switch: use bounded noise, or none")
        super().__init__(exact_loop(model, noise))
        self._recovery, self._settings = exact_network(recovery), recovery_of(model)
        require_clips("recovery controller", self._recovery)
        wanted = len(model.states), len(model.inputs)
        if (found := (self._recovery.inputs, self._recovery.outputs)) != wanted:
            raise InputError(
                f"recovery controller: wanted (inputs, outputs) {wanted}, found {found}"
            )
        self._gains, self._region = honest_filter(model)[0], exact_ranges(model.preferred)
        self._home = [decimal(entry) for entry in home_of(model).tolist()]
        # The gains depend on the checkpoint's age, so each checkpoint is rolled forward apart.
        self._rolled: dict[int, Terms] = {}
        self._estimate: Terms = self._states[0]["xhat"]
        self._without_network = replace(self.loop, controller=None).diagram
        self._checkpoint = self._quiet = self.number(ZERO)
        self.suspicious: list[FNode] = [self.make.FALSE()]
        self.recovering: list[FNode] = [self.make.FALSE()]
        self.tests: list[FNode] = []
        """The conditions that the modes depend on."""

    def escape(self, horizon: int) -> list[FNode]:
        """Some allowed run, alarms or not, leaves the safe set within the horizon."""
        parts = [each for s in self.steps(horizon) for each in (s.equations, s.clipping, s.allowed)]
        ends = (self.outside(self.loop.faces, k) for k in range(horizon + 1))
        return [self.start, *parts, self.make.Or(ends)]

    def _signals(self, k: int, known: Mapping[str, Terms]) -> Signals[Terms]:
        """While the loop is suspicious, the command comes from the trusted estimate."""
        learned = self.network("recovery", k, self._recovery, self._estimate)
        fallback = self._program(self._without_network, k, "linear")
        linear = Signals(fallback, {**known, "estimate": self._estimate})["command"]
        chosen = self._either(self.recovering[k], learned, linear)
        trusted = self.clip("trustedu", k, chosen, exact_ranges(self._settings.inputs))
        program = self._program(self.diagram, k)
        sources, usual = program["command"]

        def command(*parts: Terms) -> Terms:
            return self._either(self.suspicious[k], trusted, usual(*parts))

        return Signals({**program, "command": (sources, command)}, known)

    def _unroll(self, k: int) -> Step:
        step, make = super()._unroll(k), self.make
        self._equations = [step.equations]
        newest = self._roll(k, step)
        fresh = make.And(make.Not(step.silent), make.Not(self.suspicious[k]))
        self._checkpoint, self._quiet = self.define(
            "clock",
            k + 1,
            [
                make.Ite(fresh, self.number(newest), self._checkpoint),
                make.Ite(step.silent, self.total([self._quiet, self.number(1)]), self.number(0)),
            ],
        )
        estimate = self._rolled[newest]
        for start in range(newest):
            chosen = make.Equals(self._checkpoint, self.number(start))
            estimate = self._either(chosen, self._rolled[start], estimate)
        self._estimate = self.define("trusted", k + 1, estimate)

        out, far, away = map(self._outside, (ONE, decimal(TAKE_BACK), decimal(HAND_BACK)))
        taken = make.And(fresh, out)
        suspicious = make.Or(self.suspicious[k], taken)
        recovering = make.And(away, make.Or(self.recovering[k], taken, make.And(suspicious, far)))
        recent = make.LT(self._quiet, self.number(self._settings.length))
        suspicious = make.And(suspicious, make.Or(recovering, recent))
        self.recovering.append(self._flag(f"recovering_{k + 1}", recovering))
        self.suspicious.append(self._flag(f"suspicious_{k + 1}", suspicious))
        self.tests += [step.silent, out, far, away]
        return replace(step, equations=make.And(self._equations))

    def _roll(self, k: int, step: Step) -> int:
        """Roll every checkpoint on to step k + 1, and name the one that an alarm now would take."""
        diagram = self.diagram
        kept = (*diagram.states, *diagram.inputs, "u", "y")
        newest = max(0, k + 1 - self._settings.age)
        for start in range(newest + 1):
            missed = [k] if start in self._rolled else range(start, k + 1)
            estimate = self._rolled.get(start, self._states[start]["xhat"])
            for j in missed:
                past = step if j == k else self._steps[j]
                gain = exact_matrix(self._gains[min(j - start, len(self._gains) - 1)])
                signals = diagram.signals | {"correction": Sum(Term("r", gain))}
                program = self._program(replace(diagram, signals=signals), j, f"rolled{start}")
                known = {name: past.signals[name] for name in kept} | {"xhat": estimate}
                moved = Signals(program, known)[diagram.states["xhat"].next]
                estimate = self.define(f"rolled{start}", j + 1, moved)
            self._rolled[start] = estimate
        return newest

    def _outside(self, share: Fraction) -> FNode:
        """The trusted estimate is outside the preferred region, scaled about its centre."""
        scaled = [
            Range(*(home + (end - home) * share for end in span))
            for home, span in zip(self._home, self._region)
        ]
        return self.make.Not(self.within(self._estimate, scaled))

    def _either(self, condition: FNode, then: Terms, otherwise: Terms) -> Terms:
        return tuple(self.make.Ite(condition, a, b) for a, b in zip(then, otherwise, strict=True))

    def _flag(self, name: str, formula: FNode) -> FNode:
        flag = self.make.Symbol(name, BOOL)
        self._equations.append(self.make.Iff(flag, formula))
        return flag
