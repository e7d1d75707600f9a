"""What a worker's proofs establish about the question that was asked. Nothing else is believed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from operator import le, neg

from ..proofs import CheckResult, Proof, ProofFormatError, Rejected, loads
from ..proofs.formats.write import float_up
from ..proofs.kernel.claims import Attack, Reach, Safe
from ..proofs.kernel.exact import Extended, Vector, axes
from ..proofs.kernel.limits import MOST_BYTES
from ..verify.options import Setting
from ..verify.questions.check import check
from ..verify.questions.reported import multiple_of
from .grid import Point

_CLAIMS = {"verdict": (Safe, Attack), "reach": (Reach,)}
_KAPPA_TOLERANCE = Fraction(1, 10**5)
"""A kappa that comes from a risk is derived, and machines round differently."""


@dataclass(frozen=True)
class Proved:
    verdict: str = "unknown"
    safe_through: int | None = -1
    """None for all time."""
    first_unsafe_step: int | None = None
    attack_step: int | None = None
    worst_reach: float | None = None
    worst: Mapping[str, float | None] = field(default_factory=dict)
    every_run_alarms_by: int | None = None


def proved(point: Point, texts: Mapping[str, str]) -> Proved:
    """Raises Rejected unless every proof holds, and is about this point."""
    assert point.setting
    results = {role: _accepted(point, role, text) for role, text in texts.items()}
    proofs = {role: result.proof for role, result in results.items()}
    found = _bounds(proofs["reach"]) if "reach" in proofs else Proved()
    alarms = [each.findings.alarm_by for each in results.values() if each.findings]
    alarm_by = min((step for step in alarms if step is not None), default=None)
    found = replace(found, every_run_alarms_by=alarm_by)
    if not (proof := proofs.get("verdict")):
        return found
    if isinstance(proof.claim, Attack):
        assert proof.run
        step = proof.run.steps
        found = replace(found, verdict="unsafe", attack_step=step)
        if proof.claim.quickest:
            return replace(found, first_unsafe_step=step, safe_through=step - 1)
        known = -1 if found.safe_through is None else found.safe_through
        return replace(found, safe_through=min(known, step - 1))
    return replace(found, verdict="safe", safe_through=None if proof.forever else proof.horizon)


def _accepted(point: Point, role: str, text: str) -> CheckResult:
    assert point.setting
    if role not in _CLAIMS or not isinstance(text, str) or len(text) > MOST_BYTES:
        raise Rejected("it is not one of the proofs that were asked for")
    try:
        proof = loads(text)
        if not isinstance(proof.claim, _CLAIMS[role]):
            raise Rejected("it makes another kind of claim")
        if difference := _other_question(proof, point.setting):
            raise Rejected(f"it is about another {difference}")
        result = check(proof, model=point.model)
    except ProofFormatError as error:
        raise Rejected(str(error)) from None
    if not result.valid:
        raise Rejected(result.reason)
    return result


def _other_question(proof: Proof, asked: Setting) -> str | None:
    """`check` takes the settings that a proof records. Here they must be the ones asked for."""
    for key in sorted(proof.overrides.keys() | asked.overrides.keys()):
        if proof.overrides.get(key) != asked.overrides.get(key):
            return key
    is_attack = isinstance(proof.claim, Attack)
    if asked.forever and not (proof.forever or is_attack):
        return "horizon"
    if not asked.forever and (proof.forever or proof.horizon != asked.horizon):
        return "horizon"
    noise = proof.loop.noise
    if noise.mode != asked.noise:
        return "noise"
    if asked.sigmas:
        return None if noise.kappa == asked.sigmas else "kappa"
    if asked.risk and is_attack:
        # More noise would make an attack easier, and less would make it seem later.
        return "kappa" if abs(noise.kappa - asked.loop().noise.kappa) > _KAPPA_TOLERANCE else None
    if asked.risk and (proof.risk is None or proof.risk > asked.risk):
        return "risk"
    return None


def _bounds(proof: Proof) -> Proved:
    claim, loop = proof.claim, proof.loop
    assert isinstance(claim, Reach)
    steps = range(len(claim.upper))
    rows = list(claim.rows or axes(len(loop.states)))
    table = [(face, _along(face.row, rows, claim)) for face in loop.faces]
    first_open = next((k for k in steps if any(row[k] > f.level for f, row in table)), None)
    shares = [
        math.inf if (most := max(row)) == math.inf else most / face.level
        for face, row in table
        if face.level > 0
    ]
    named = dict(zip(loop.states[: loop.declared], axes(len(loop.states))))
    limited = {each.name for each in loop.safe}
    for name, row in loop.true_outputs.items():
        if loop.declared is not None or name in limited:
            named.setdefault(name, row)
    # A step that no run gets to has bounds that cross, and no distance.
    alive = [k for k in steps if all(map(le, claim.lower[k], claim.upper[k]))] or steps

    def distance(row: Vector) -> float | None:
        sides = _along(row, rows, claim), _along(tuple(map(neg, row)), rows, claim)
        return _figure(max(side[k] for side in sides for k in alive))

    worst = {name: distance(row) for name, row in named.items()}
    found = Proved(worst_reach=_figure(max(shares, default=math.inf)), worst=worst)
    if first_open is not None:
        return replace(found, safe_through=first_open - 1)
    return replace(found, verdict="safe", safe_through=None if proof.forever else proof.horizon)


def _along(row: Vector, rows: list[Vector], claim: Reach) -> list[Extended]:
    """The most of row . x at each step, where the claim bounds these rows: from one that it is a
    multiple of, or else over the box of the states."""
    if found := multiple_of(rows, row):
        terms = [found] if found[1] else []
    else:
        units = axes(len(row))
        if any(entry and unit not in rows for entry, unit in zip(row, units)):
            return [math.inf] * len(claim.upper)
        terms = [(rows.index(unit), entry) for entry, unit in zip(row, units) if entry]

    def most(lower: Sequence[Extended], upper: Sequence[Extended]) -> Extended:
        ends = [(entry, (upper if entry > 0 else lower)[i]) for i, entry in terms]
        if any(abs(end) == math.inf for _, end in ends):
            return math.inf
        return sum((entry * end for entry, end in ends), Fraction(0))

    return list(map(most, claim.lower, claim.upper))


def _figure(value: Extended) -> float | None:
    return rounded if math.isfinite(rounded := float_up(value)) else None
