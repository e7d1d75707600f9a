"""The floor under all detectors: the furthest push that none can catch in more than half its runs.

An attack adds a fixed sequence to the Gaussian residuals. By the lemma of Neyman and Pearson, the
best test that raises a false alarm in a share a of runs catches it in Q(Q^-1(a) - norm) of them,
where the norm is the sequence's Mahalanobis norm. That is a half at a norm of Q^-1(a).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ...models.detectors.chi2 import ChiSquared
from ...models.linalg import Array, solve_definite
from ...models.overrides import with_detectors
from ...models.stats.residuals import ResidualLaw
from ...proofs import Proof, Rejected
from ...proofs.kernel.claims import Attack
from ...proofs.kernel.exact import FREE, Range, decimal
from ...proofs.kernel.loop import Face, Limit, Loop
from ...proofs.kernel.replay import Run
from ..attacks.witness import Inputs, float_model
from ..conic.attacks import runs_of
from ..conic.settings import CAPS
from ..engine import OutOfTime
from ..exact_loop import exact_loop
from ..options import Setting
from ..results import Evidence, checked, unchecked
from ..synthesis.holds import Likely
from ..synthesis.pushes import Push, Pushes, share_of, unit_of
from .approach import Approach

NO_DETECTOR = "no detector is enough at this rate: protect or authenticate a channel"
_MARGINS = (1e-6, 1e-4, 1e-2)
_NEWTON_STEPS = 6


@dataclass(frozen=True)
class Floor:
    """The furthest push that no detector catches in more than half its runs.

    Attributes
    ----------
    rate : float
        The share of whole runs in which a detector may raise a false alarm.
    norm : float
        Q^-1(rate): the most by which the push shifts the whitened Kalman residuals, over the run.
    push : Approach or None
        Where the run with no noise ends, against the limit that fares worst.
    gain : float or None
        How much further it goes for each unit of the norm.
    passes : bool
        It ends beyond the limit.
    decisive : bool
        It passes, and nothing casts doubt on the conclusion that no detector is enough.
    least_rate : float or None
        If it passes: the share of runs with a false alarm that a detector needs to catch half.
    proof : Path or None
        The run. If it stays inside the limit, the file's limit is moved to just short of its end.
    reason : str or None
        Why there is no push, or why it is not decisive.

    Examples
    --------
    >>> from stealthbound.verify import Floor
    >>> Floor(rate=0.01, norm=2.326).passes
    False
    """

    rate: float
    norm: float
    push: Approach | None = None
    gain: float | None = None
    passes: bool = False
    decisive: bool = False
    least_rate: float | None = None
    proof: Path | None = None
    reason: str | None = None

    @property
    def conclusion(self) -> str | None:
        return NO_DETECTOR if self.decisive else None

    def as_dict(self) -> dict[str, Any]:
        own = {key: value for key, value in vars(self).items() if key != "push"}
        place = dict.fromkeys(("name", "side", "limit", "step", "time", "value", "unit", "margin"))
        own |= self.push.as_dict() if self.push else place
        return own | {
            "proof": self.proof and str(self.proof),
            "evidence": self.push and Evidence.REPLAY,
            "conclusion": self.conclusion,
        }


class _Played(NamedTuple):
    run: Run
    value: float
    pressed: bool
    """An attacked actuator is at its limit, so noise would change what the attack adds."""


def floor(setting: Setting, rate: float) -> Floor:
    """On the nominal plant, from the worst start and under the worst loads, with no noise."""
    found = Floor(rate, max(float(-ndtri(rate)), 0.0))
    if rate >= 0.5:
        return replace(found, reason="at a rate of a half or more, a coin catches half the runs")
    try:
        return _floor(setting, found)
    except (Rejected, OutOfTime) as error:
        return replace(found, reason=unchecked(error))


def _floor(setting: Setting, found: Floor) -> Floor:
    model = replace(setting.model, family=None)
    assert model.W is not None and model.V is not None
    # The plant's own noise: what the observer assumes of a load's drift is not there.
    law = ResidualLaw(model.A, model.C, model.L, model.W, model.V)
    pushes = Pushes(model, setting.horizon, unclipped=True)
    pushes.budget, hold = setting.budget, partial(Likely, law, pushes.sigma)
    ends = [(face, pushes.furthest(face, partial(hold, found.norm))) for face in pushes.faces]
    face, push = max(ends, key=lambda each: share_of(each[0], each[1].value))
    if not push.step:
        return replace(found, reason="no run was found that goes further than the start does")
    loop = exact_loop(with_detectors(model, []))
    if not (played := next(_plays(pushes, loop, law, face, push, found.norm), None)):
        return replace(found, reason="the search found no run that replays with no saturation")
    passes, inside = played.value > face.level, played.value - 1e-6 * unit_of(face)
    overrides: dict[str, Any] = {**setting.overrides, "noise": "none", "detector": "none"}
    if law.white and model.drift is None:
        # This detector's silence is the bound on the norm, which the checker then sees to.
        most = decimal(float(f"{found.norm**2 * (1 + 2 * _MARGINS[0]):.9g}"))
        loop = exact_loop(with_detectors(model, [ChiSquared(most, None, push.step)]))
        overrides |= {"detector": "chi2", "window": push.step, "threshold": most}
    if not passes:
        level = Range(-math.inf, decimal(inside))
        row = tuple(face.sign * each for each in face.row)
        moved = level if face.sign > 0 else Range(-level.high, math.inf)
        loop = replace(loop, safe=(Limit(face.name, row, moved),))
    proof = Proof(loop, setting.horizon, Attack(), run=played.run, overrides=overrides)
    path = checked(replace(setting, sigmas=None), proof, "floor")[2]
    doubt = "the run holds an attacked actuator at its limit, where noise changes the residuals"
    found = replace(
        found,
        push=Approach.of(pushes.loop, face, push.step, Fraction(played.value)),
        gain=_gain(pushes, law, push),
        passes=passes,
        decisive=passes and not played.pressed,
        proof=path,
        reason=doubt if passes and played.pressed else None,
    )
    try:
        crossing = [pair for pair in ends if found.decisive and pair[1].value > pair[0].level]
        rates = (_least_rate(pushes, law, *pair, found.norm) for pair in crossing)
        return replace(found, least_rate=max(filter(None, rates), default=None))
    except OutOfTime:
        return found


def _plays(
    pushes: Pushes, loop: Loop, law: ResidualLaw, face: Face, push: Push, norm: float
) -> Iterator[_Played]:
    """The push as runs of the simulator, whose residuals are measured afresh."""
    model, allowed = float_model(loop), norm
    tries = [(margin, np.inf) for margin in (_MARGINS[0], *_MARGINS)]
    for margin, cap in [(_MARGINS[1], cap) for cap in CAPS] if push.value == math.inf else tries:
        hold = Likely(law, pushes.sigma, allowed)
        solution = pushes.at(face, push.step, push.phase, hold, margin, cap).solution
        if solution is None or (cap < np.inf and solution.value <= face.level):
            continue
        for run in runs_of(pushes.floats, solution):
            played = Inputs.of(loop, run).play(model)
            if (size := mahalanobis(law, played.r[0])) <= norm and not played.alarm.any():
                value = float(played.x[0, -1] @ np.array(face.row, float))
                yield _Played(run, value, _pressed(loop, played.ua[0]))
            # Residuals that count as white may be slightly correlated.
            allowed = min(allowed, max(hold.norm * norm / max(size, norm), 0.95 * norm))


def _pressed(loop: Loop, applied: Array) -> bool:
    return any(
        any(attack) and limits != FREE and (ua.min() <= 0.99 * low or ua.max() >= 0.99 * high)
        for attack, limits, ua in zip(loop.actuator_attack, loop.input_limits, applied.T)
        for low, high in [map(float, limits)]
    )


def mahalanobis(law: ResidualLaw, r: Array) -> float:
    """The norm of residuals [step][output], by a Kalman filter of the estimation error."""
    F, C, L, V = law.F, law.C, law.L, law.V
    e, P, total, noise = np.zeros(len(F)), law.P, 0.0, law.W + L @ V @ L.T
    for each in r:
        S, cross, innovation = C @ P @ C.T + V, F @ P @ C.T - L @ V, each - C @ e
        weighed = solve_definite(S, np.column_stack([innovation, cross.T]))
        total += float(innovation @ weighed[:, 0])
        e, P = F @ e + cross @ weighed[:, 0], F @ P @ F.T + noise - cross @ weighed[:, 1:]
    return math.sqrt(total)


def _gain(pushes: Pushes, law: ResidualLaw, push: Push) -> float | None:
    solution = push.solution
    return solution and pushes.deviation(solution.multipliers[::-1, : len(pushes.S)], law)


def _least_rate(
    pushes: Pushes, law: ResidualLaw, face: Face, push: Push, norm: float
) -> float | None:
    """By Newton's method on the norm at which the push just reaches the limit."""
    for _ in range(_NEWTON_STEPS):
        if not (gain := _gain(pushes, law, push)):
            return None
        if abs(change := (float(face.level) - push.value) / gain) < 1e-3:
            return float(ndtr(-norm - change))
        if norm < 2e-3 and change < 0:
            return 0.5
        norm = max(norm + change, 1e-3)
        push = pushes.furthest(face, partial(Likely, law, pushes.sigma, norm))
    return None
