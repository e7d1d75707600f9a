"""The engine for loops that have a detector policy."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np

from ...proofs.kernel.bounds import Certificate
from ...proofs.kernel.exact import Rejected, Vector, decimal
from ...proofs.kernel.loop import Face, Loop
from ...proofs.kernel.replay import Run
from ...proofs.kernel.rules import ChiSquaredRule
from ...proofs.networks.cover import Cover, relaxed
from ..attacks.witness import confirmed, shortened
from ..conic import ConicEngine, supervise
from ..conic.variety import new_kinds
from ..engine import Budget, Decision, Extent
from .backoff import Backoff
from .beam import Beam
from .covering import survey

Answer = TypeVar("Answer", Decision, Extent)
NO_COVER = "no upper bound on the policy's threshold was found; clip it, or add --shield"


class Relaxation(NamedTuple):
    """A loop with no policy whose stealthy runs include the true ones, and what shows that."""

    loop: Loop
    cover: Cover | None = None
    trouble: str = ""

    def signed(self, answer: Answer) -> Answer:
        certificate = answer.certificate and replace(answer.certificate, cover=self.cover)
        return replace(answer, certificate=certificate)


class PolicyEngine:
    """The engine for a loop whose detector's threshold is set by a neural network.

    It proves with `ConicEngine` on a cover: an outer approximation of the policy's no-alarm set. It
    attacks by beam search through the network itself. For a policy that sees its shield's filters,
    it proves on the shield, and scales back the shield's worst attack. It has the methods of
    `Engine`, and hands a loop with no policy straight to `ConicEngine`.

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.verify.engine import Budget
    >>> from stealthbound.verify.exact_loop import exact_loop
    >>> loop = exact_loop(load_model("ttc"))
    >>> from stealthbound.verify.policy import PolicyEngine
    >>> PolicyEngine().decide(loop, 3, Budget(60)).safe_through
    3
    """

    _conic = ConicEngine()

    def mergeable_with(self, certificate: Certificate | None) -> "PolicyEngine":
        """As for `ConicEngine`."""
        engine = PolicyEngine()
        engine._conic = self._conic.mergeable_with(certificate)
        return engine

    def decide(self, loop: Loop, horizon: int, budget: Budget, first: int = 0) -> Decision:
        conic = self._conic
        if loop.policy is None:
            return conic.decide(loop, horizon, budget, first)
        decision, relaxation = Decision(first - 1), Relaxation(replace(loop, policy=None))
        if is_shielded(loop):
            decision = conic.decide(relaxation.loop, horizon, budget, first)
        if decision.safe_through < horizon:
            relaxation = relax(loop, budget)
            if relaxation.cover or not is_shielded(loop):
                other = relaxation.signed(conic.decide(relaxation.loop, horizon, budget, first))
                decision = max(other, decision, key=lambda each: each.safe_through)
        if decision.safe_through >= horizon:
            return decision
        hunt = _Hunt(loop, horizon, budget, decision, loop)
        stopped = supervise(hunt.work, budget)
        if run := hunt.run:
            quickest = run.steps == decision.safe_through + 1
            ground = "shield" if sees_filters(loop) else "cover"
            reason = (
                "" if quickest else f"a quicker attack is not ruled out by the policy's {ground}"
            )
            return replace(decision, run=run, reason=reason and (stopped or reason))
        reason = stopped or relaxation.trouble or decision.reason
        rows = [face.row for face in loop.faces]
        upper = conic.extent(relaxation.loop, rows, horizon, budget, True).upper
        if decision.upper:
            upper = [list(map(min, *pair)) for pair in zip(upper, decision.upper)]
        gaps = [
            f"{face.sign * max(bounds):.6g} is the proved bound on {face.name}, and the hardest "
            f"push found reaches {face.sign * hunt.furthest[face]:.6g}"
            for face, bounds in zip(loop.faces, np.array(upper, dtype=float))
            if face in hunt.furthest
        ]
        reason = "; ".join(filter(None, [reason, *gaps[:1]])) or "no attack passes the policy"
        return replace(decision, run=None, upper=upper, reason=reason)

    def extent(
        self, loop: Loop, rows: Sequence[Vector], horizon: int, budget: Budget, peaks: bool = False
    ) -> Extent:
        plain = loop.policy is None or is_shielded(loop)
        relaxation = Relaxation(replace(loop, policy=None)) if plain else relax(loop, budget)
        extent = relaxation.signed(
            self._conic.extent(relaxation.loop, rows, horizon, budget, peaks)
        )
        if loop.policy is None:
            return extent
        # What has no bound in the relaxed loop may have one in the true loop.
        endless = any(math.inf in values for values in extent.upper)
        reason = "what the policy's silence implies leaves a state with no bound" if endless else ""
        reason = relaxation.trouble or extent.reason or reason
        return replace(extent, unbounded=frozenset(), reason=reason)

    def variants(
        self, loop: Loop, known: Run, count: int, horizon: int, budget: Budget
    ) -> list[Run]:
        def quickest(narrow: Loop) -> Run | None:
            # A narrower loop's runs are among this one's, so this one's cover will guide.
            budget.left()
            guide = replace(narrow, policy=None, detector=wide.detector, envelope=wide.envelope)
            decision = ConicEngine().decide(guide, horizon, budget)
            if decision.safe_through >= horizon or loop.policy is None:
                return decision.run
            hunt = _Hunt(narrow, horizon, budget, decision, loop)
            hunt.work()
            return hunt.run

        wide = relax(loop, budget).loop if loop.policy else loop
        runs: list[Run] = []
        found = islice(new_kinds(loop, known, quickest), count)
        supervise(lambda: runs.extend(found), budget)
        return list(runs)


def is_shielded(loop: Loop) -> bool:
    return bool(loop.detector and loop.envelope) or sees_filters(loop)


def sees_filters(loop: Loop) -> bool:
    """Such a policy has no cover. Its proofs rest on its shield alone."""
    return bool(loop.policy and loop.policy.filters)


def relax(loop: Loop, budget: Budget) -> Relaxation:
    """The loop under its policy's cover. If there is none, the policy is just left out."""
    if sees_filters(loop):
        return Relaxation(replace(loop, policy=None))
    found = [Relaxation(replace(loop, policy=None), trouble=NO_COVER)]

    def work() -> None:
        try:
            if cover := survey(loop, budget).cover:
                found.append(Relaxation(relaxed(loop, cover), cover))
        except Rejected as rejection:
            found.append(found[0]._replace(trouble=f"the policy has no cover: {rejection}"))

    stopped = supervise(work, budget)
    return found[0]._replace(trouble=stopped) if stopped else found[-1]


def beam_for(loop: Loop, budget: Budget, wider: Loop | None = None) -> Beam:
    """`wider` is a loop with the same alarms and more runs, whose cover is to be used."""
    assert loop.policy
    if sees_filters(loop):
        return Backoff(loop, budget)
    found = survey(wider or loop, budget)
    guide = replace(loop, policy=None)
    if found.cover:
        covered = relaxed(wider or loop, found.cover)
        guide = replace(guide, detector=covered.detector, envelope=covered.envelope)
    elif not loop.detector:
        r = found.silent.points[:, : len(loop.outputs)]
        q = ((r @ np.array(loop.policy.S_inv, dtype=float)) * r).sum(axis=1)
        guide = replace(
            guide, detector=ChiSquaredRule(loop.policy.S_inv, decimal(q.max(initial=1)), 1)
        )
    return Beam(loop, guide, found.silent.points, budget)


class _Hunt:
    """The search for the quickest attack, from the first step that is not proved safe."""

    def __init__(
        self, loop: Loop, horizon: int, budget: Budget, proved: Decision, wider: Loop
    ) -> None:
        self._wider = wider
        self._loop, self._horizon, self._budget, self._proved = loop, horizon, budget, proved
        self.run: Run | None = None
        self.furthest: dict[Face, float] = {}

    def work(self) -> None:
        least = self._proved.safe_through + 1
        if self._proved.run and confirmed(self._loop, self._proved.run):
            self.run = self._proved.run
            return
        beam = beam_for(self._loop, self._budget, self._wider)
        for done, face in enumerate(self._loop.faces):
            self._budget.report("searching through the policy", done, len(self._loop.faces))
            last = self.run.steps - 1 if self.run else self._horizon
            # A state may peak early, so a miss at the last step does not rule out the others.
            steps = dict.fromkeys([last, min(least + (least + 3) // 4, last), least])
            if not any(least <= k <= last and self._try(beam, face, k, least) for k in steps):
                continue
            low = least
            while self.run and low < self.run.steps:
                middle = (low + self.run.steps) // 2
                low = low if self._try(beam, face, middle, least) else middle + 1

    def _try(self, beam: Beam, face: Face, step: int, least: int) -> bool:
        level = float(face.level)
        if not step or (found := beam.push(face, step, level)) is None:
            return False
        self.furthest[face] = max(self.furthest.get(face, -math.inf), found.values.max())
        for k in (np.flatnonzero(found.values[least:] > level)[:2] + least).tolist():
            if confirmed(self._loop, run := shortened(found.run, k)):
                self.run = run
                return True
        return False
