"""A proof's claim, established again for a loop whose derived numbers are slightly different.

No tolerance on the numbers bounds the effect on the claim: a change in the tenth digit can move the
weak direction of S, or make an integrator contract. So the checker decides afresh.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

from ...proofs import Findings, Proof, ProofFormatError, Rejected, dumps, establish, loads
from ...proofs.kernel.claims import Attack, Claim, Escapes, Reach, Returns, Safe, SafeThroughAlarm
from ...proofs.kernel.exact import ZERO, Extended, axes
from ...proofs.kernel.loop import Loop
from ..alarm.search import decide_recoveries
from ..attacks.witness import float_model
from ..engine import Budget
from ..engine_choice import certifying_engine
from ..results import stated
from ..structure.analysis import growth_cause

SLACK = Fraction(1, 10**5)
"""A stated bound is as tight as its search made it, so it is allowed this share of its own size,
or of its state's reach at that step. Safety limits get none."""
_FLOOR = Fraction(1, 10**7)
"""A state's reach counts as at least this share of the largest, as it may be all round-off."""


def transferred(proof: Proof, loop: Loop, budget: Budget) -> Findings:
    """Raises Rejected unless the claim holds for this loop, by its own evidence or by new."""
    moved = replace(proof, loop=loop)
    # This fails where a gain cancels an unlimited input, which it does only for its own numbers.
    with suppress(Rejected):
        return _established(replace(moved, claim=_widened(proof.claim)))
    return _established(_searched(moved, budget))


def _established(proof: Proof) -> Findings:
    try:
        return establish(loads(dumps(proof)))
    except ProofFormatError as error:
        raise Rejected(f"its evidence does not fit: {error}") from None


def _searched(proof: Proof, budget: Budget) -> Proof:
    """The claim with the evidence that a new search finds, which may be too weak."""
    loop, claim, horizon = proof.loop, proof.claim, proof.horizon
    engine, n = certifying_engine(loop), len(loop.states)
    rows = list(getattr(claim, "rows", None) or axes(n))
    rows += [tuple(-entry for entry in row) for row in rows]
    if proof.forever:
        grows = growth_cause(float_model(loop)) is not None
        if isinstance(claim, Safe):
            horizon, found = engine.decide_forever(loop, budget, grows)
        else:
            horizon, found = engine.extent_forever(loop, rows, budget, grows)
        if not found.certificate or not getattr(found.certificate, "stride", True):
            raise Rejected("the claim is not proved for all time")
        claim = _widened(claim, found.upper)
        return replace(proof, claim=claim, horizon=horizon, certificate=found.certificate)
    match claim:
        case Safe():
            found = engine.decide(loop, horizon, budget)
            if found.run:
                raise Rejected(f"there is an attack at step {found.run.steps}")
        case SafeThroughAlarm():
            found = engine.decide(loop, horizon, budget)
            if not (covered := decide_recoveries(loop, claim.failover, horizon, budget).covered):
                raise Rejected("the recovery is not proved")
            proof = replace(proof, join=covered.join)
        case Reach():
            found = engine.extent(loop, rows, horizon, budget)
        case Returns():
            rows = list(dict.fromkeys([*rows, *(face.row for face in loop.faces)]))
            found = engine.extent(claim.region.loop(loop), rows, horizon, budget)
        case Attack() | Escapes() if proof.run:
            step, quickest = proof.run.steps, isinstance(claim, Attack) and claim.quickest
            asked = claim.region.loop(loop) if isinstance(claim, Escapes) else loop
            found = engine.decide(asked, step, budget, 0 if quickest else step)
            if not (found.run and found.run.steps == step):
                raise Rejected(f"no such run was found that ends at step {step}")
            proof = replace(proof, run=found.run)
        case _:
            return proof
    return replace(proof, claim=_widened(claim, found.upper), certificate=found.certificate)


def _widened(claim: Claim, found: Sequence[Sequence[Extended]] = ()) -> Claim:
    """`found` is [each state, then each state's negative][step], as searched for the model's loop.
    No other entry of the file has a say in a bound's slack, or one could inflate the rest."""
    if isinstance(claim, Returns):
        peaks = [[max(each)] for each in found]
        return replace(claim, peak=list(map(_up, claim.peak, _reach(peaks, len(claim.peak), 0))))
    if not isinstance(claim, Reach):
        return claim
    sizes = [_reach(found, len(row), step) for step, row in enumerate(claim.upper)]
    return Reach(
        [[-_up(-end, size) for end, size in zip(*pair)] for pair in zip(claim.lower, sizes)],
        [list(map(_up, *pair)) for pair in zip(claim.upper, sizes)],
        claim.rows,
    )


def _reach(found: Sequence[Sequence[Extended]], n: int, step: int) -> list[Fraction]:
    ends = [[each[step] for each in found[i : 2 * n : n]] for i in range(n)]
    sizes = [max((abs(e) for e in pair if isinstance(e, Fraction)), default=ZERO) for pair in ends]
    return [max(size, _FLOOR * max(sizes)) for size in sizes]


def _up(bound: Extended, size: Fraction) -> Extended:
    return bound if abs(bound) == math.inf else stated(bound + SLACK * max(abs(bound), size))
