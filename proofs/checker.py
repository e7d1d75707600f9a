"""The checker: does a proof establish its claim about the loop that it states?

What a linear certificate does not need is imported where it is used, so that it is not loaded.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import cast

from .kernel.bounds import Certificate, Table
from .kernel.claims import (
    Attack,
    Escapes,
    FailsThroughAlarm,
    FailsToRecover,
    Proof,
    Reach,
    Recovers,
    Returns,
    Safe,
    SafeThroughAlarm,
)
from .kernel.exact import Extended, Rejected, Vector, axes, definite_inverse
from .kernel.limits import MOST_ENTRIES, at_most
from .kernel.loop import Face, Loop
from .kernel.risk import risk
from .kernel.system import System


@dataclass(frozen=True)
class Findings:
    """What the checker worked out on the way to accepting a proof.

    Attributes
    ----------
    count : int
        The dual bounds that the claim rests on.
    risk : Fraction or None
        Under Gaussian noise, count x Q(kappa): the most that the chance of failure can be.
    alarm_by : int or None
        Every run has alarmed by this step, if the certificate shows that.
    crossing : (Face, Fraction) or None
        For a run: the face of the safe set that it crosses, and row . x there.
    recovered_by : int or None
        For a recovery: the step by which every run has been in the target, counted from the alarm.

    Examples
    --------
    >>> from stealthbound.proofs import Findings
    >>> Findings(count=12).risk is None
    True
    """

    count: int = 0
    risk: Fraction | None = None
    alarm_by: int | None = None
    crossing: tuple[Face, Fraction] | None = None
    recovered_by: int | None = None


class TooRisky(Rejected):
    """The bounds hold, but kappa is too small for so many of them."""

    def __init__(self, count: int, chance: Fraction) -> None:
        super().__init__(
            f"{count} dual bounds at this kappa give a risk of {float(chance):.6g}, "
            "which is more than the proof states"
        )
        self.count = count


def establish(proof: Proof) -> Findings:
    """Decide, in exact arithmetic, whether a proof's claim holds. Raises Rejected if not.

    Parameters
    ----------
    proof : Proof
        As `loads` gave it: the rules rely on the reader's checks. `check_proof` takes any.

    Returns
    -------
    Findings

    Examples
    --------
    >>> from stealthbound.proofs import dumps, establish, loads
    >>> from stealthbound.verify import certify
    >>> proof = certify("ttc", horizon=3, noise="none").statement
    >>> establish(loads(dumps(proof))).count  # 4 faces at 3 steps
    12
    """
    loop, claim, horizon = proof.loop, proof.claim, proof.horizon
    for rule in filter(None, (loop.detector, *(test.rule for test in loop.bank))):
        _ = rule.S  # rejects an S_inv that is not positive definite
    if loop.policy:
        definite_inverse(loop.policy.S_inv)
    if loop.initial_limits or isinstance(claim, Returns | Escapes):
        from .start import require_start

        if isinstance(claim, Returns | Escapes) and horizon < 1:
            raise Rejected("a claim about a region needs at least one step")
        if isinstance(claim, Returns | Escapes) and (loop.compensator or loop.family):
            raise Rejected("a region does not say where a controller's states or parameters are")
        require_start(claim.region.loop(loop) if isinstance(claim, Returns | Escapes) else loop)
    steps = range(1 if proof.forever else horizon + 1)
    if proof.forever and (loop.noise.mode == "gaussian" or not isinstance(claim, Safe | Reach)):
        raise Rejected("only safety and reach, with no noise or bounded noise, hold for all time")
    more, recovered_by = 0, None
    match claim:
        case Attack():
            crossing = _crossing(proof, loop)
            if claim.quickest and proof.run and proof.run.steps:
                _inside(_table(proof, loop), loop, range(proof.run.steps))
            return Findings(crossing=crossing)
        case Escapes():
            if proof.run and proof.run.steps != horizon:
                raise Rejected("the run does not end at the horizon")
            return Findings(crossing=_crossing(proof, claim.region.loop(loop)))
        case Recovers() | FailsToRecover():
            from .recovery import establish_recovery

            return Findings(recovered_by=establish_recovery(proof))
        case FailsThroughAlarm():
            from .alarm.failure import replay_failure

            if proof.run is None:
                raise Rejected("the claim needs a run, and the file has none")
            return Findings(crossing=replay_failure(loop, claim, proof.run))
        case SafeThroughAlarm():
            table = _table(proof, loop)
            _inside(table, loop, steps)
            more, recovered_by = _recoveries(proof, claim)
        case Safe():
            table = _table(proof, loop)
            _inside(table, loop, steps)
        case Reach():
            table = _table(proof, loop)
            for i, row in enumerate(claim.rows or axes(len(loop.states))):
                name = f"row {i}" if claim.rows else loop.states[i]
                _below(table, name, row, 1, [claim.upper[k][i] for k in steps])
                _below(table, name, row, -1, [-claim.lower[k][i] for k in steps])
        case Returns():
            region = claim.region.loop(loop)
            table = _table(proof, region)
            _inside(table, region, steps[-1:])
            if claim.stays_safe:
                _inside(table, loop, steps)
            for name, row, peak in zip(loop.states, axes(len(loop.states)), claim.peak):
                for sign in (1, -1):
                    _below(table, name, row, sign, [peak] * len(steps))
    chance, count = None, table.count + more
    if loop.noise.mode == "gaussian":
        chance = risk(loop.noise.kappa, count)
        if proof.risk is None or chance > proof.risk:
            raise TooRisky(count, chance)
    return Findings(count, chance, table.alarm_by, recovered_by=recovered_by)


def _recoveries(proof: Proof, claim: SafeThroughAlarm) -> tuple[int, int]:
    """The bounds that the recoveries rest on, and the steps that the slowest takes."""
    from .alarm.recovery import carried_size, establish_recoveries

    loop, horizon = proof.loop, proof.horizon
    if proof.join is None:
        raise Rejected("the claim needs the starts of its recovery, and the file has none")
    at_most(6 * carried_size(loop) * horizon * len(loop.phases), MOST_ENTRIES, "bounds")
    tables = partial(_plain_table, loop, forever=False)
    return establish_recoveries(loop, claim, proof.join, horizon, tables)


def _table(proof: Proof, loop: Loop) -> Table:
    rows = len(loop.faces) + (0 if isinstance(proof.claim, Safe | Attack) else 2 * len(loop.states))
    rows += 2 * len(getattr(proof.claim, "rows", None) or ())
    steps = proof.run.steps if proof.run and isinstance(proof.claim, Attack) else proof.horizon
    at_most(rows * steps * len(loop.phases), MOST_ENTRIES, "bounds")
    return table_of(proof, loop)


def table_of(proof: Proof, loop: Loop) -> Table:
    """The bounds that the proof's certificate gives on this loop."""
    if (certificate := proof.certificate) is None:
        raise Rejected("the claim needs a certificate, and the file has none")
    if isinstance(certificate, Certificate):
        return _plain_table(loop, certificate, proof.horizon, proof.forever)
    from .robust.cells import RobustTable

    return cast(Table, RobustTable(loop, certificate, _plain_table, proof.forever))


def _plain_table(loop: Loop, certificate: Certificate, horizon: int, forever: bool) -> Table:
    if certificate.cover:
        from .networks.cover import relaxed

        loop = relaxed(loop, certificate.cover)
    system, table = System, Table
    if planes := getattr(certificate, "planes", 0):
        from .gates.whole import WholeSystem

        system = partial(WholeSystem, planes=planes)
    elif loop.saturates and not certificate.linear:
        from .gates.system import GatedSystem as system
    if forever:
        from .forever import Forever as table
    return table(system(loop), certificate, horizon)


def _crossing(proof: Proof, loop: Loop) -> tuple[Face, Fraction]:
    from .kernel.replay import replay

    if proof.run is None:
        raise Rejected("the claim needs a run, and the file has none")
    if proof.run.steps > proof.horizon:
        raise Rejected("the run is longer than the horizon")
    if loop.family:
        from .robust.family import at_point

        loop = at_point(loop, proof.run.parameters)
    return replay(loop, proof.run)


def _inside(table: Table, loop: Loop, steps: range) -> None:
    if not loop.faces:
        raise Rejected("the safe set has no limit, so there is nothing to prove")
    for face in loop.faces:
        for step, value in zip(steps, table.upper(face.row, steps)):
            if value > face.level:
                side = "upper" if face.sign > 0 else "lower"
                raise Rejected(f"the {side} limit of {face.name} is not proved {table.when(step)}")


def _below(table: Table, name: str, row: Vector, sign: int, stated: list[Extended]) -> None:
    row = tuple(sign * entry for entry in row)
    steps = [step for step, value in enumerate(stated) if value != float("inf")]
    for step, value in zip(steps, table.upper(row, steps)):
        if value > stated[step]:
            raise Rejected(f"the bound on {name} is not proved {table.when(step)}")
