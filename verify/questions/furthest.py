"""How near a stealthy attacker comes to each limit, at any step up to the horizon."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any

from ...proofs import Rejected
from ...proofs.formats.write import float_up
from ...proofs.kernel.claims import Reach
from ...proofs.kernel.exact import Extended
from ...proofs.kernel.loop import Face, Loop
from ..engine import OutOfTime
from ..engine_choice import certifying_engine
from ..options import Setting
from ..results import checked, finite, stated, unchecked, with_enough_kappa
from ..synthesis.holds import Silent
from ..synthesis.pushes import Pushes, faces_that_matter, share_of, unit_of
from .approach import Approach


@dataclass(frozen=True)
class Furthest:
    horizon: int
    share: float = math.inf
    """Of the limit that fares worst. 1 is the edge of the safe set."""
    limits: tuple[Approach, ...] = ()
    """The worst first. Of a limit whose two sides are alike, only one is listed."""
    proved: bool = False
    """Otherwise these are estimates in floats, and `reason` says why."""
    reason: str | None = None
    estimate: float | None = None
    """The share as the search in floats has it. It tells how loose a bound cut short may be."""

    def as_dict(self) -> dict[str, Any]:
        limits = [each.as_dict() for each in self.limits]
        worst = {key: limits[0][key] if limits else None for key in ("name", "value")}
        share, estimate = finite([self.share, math.inf if self.estimate is None else self.estimate])
        return vars(self) | worst | {"share": share, "estimate": estimate, "limits": limits}


def furthest(setting: Setting) -> Furthest:
    """Proved and checked; or estimated, where that fails within the time."""
    guess = _estimated(replace(setting, budget=setting.budget.share(0.5)))
    try:
        found = with_enough_kappa(partial(_proved, setting, guess))
    except (Rejected, OutOfTime) as error:
        found = Furthest(setting.horizon, reason=unchecked(error))
    found = found if found.proved else replace(guess, reason=found.reason)
    return replace(found, estimate=guess.share if guess.limits else None)


def _estimated(setting: Setting) -> Furthest:
    found = Furthest(setting.horizon)
    with suppress(OutOfTime):
        setting.budget.left()
        model, kappa = setting.model, setting.loop().noise.kappa
        pushes = Pushes(model, setting.horizon, setting.noise, kappa=kappa)
        pushes.budget, hold = setting.budget, partial(Silent, model.detectors, pushes.S)
        ends: list[tuple[Face, int, Extended]] = []
        for face in pushes.faces:
            # The worst limit is the one that is printed, so the others may be rough.
            worst = max((share_of(f, float(value)) for f, _, value in ends), default=-math.inf)
            push = pushes.furthest(face, hold, float(face.level) + (worst - 1) * unit_of(face))
            ends.append((face, push.step, push.value))
        return _ranked(found, pushes.loop, ends)
    return found


def _proved(setting: Setting, guess: Furthest, count: int | None) -> Furthest:
    loop, steps = setting.loop(count), range(setting.horizon + 1)
    # The engine makes one row tight after another, so the worst come first.
    ranks = {(each.name, each.side == "upper"): i for i, each in enumerate(guess.limits)}
    faces = sorted(faces_that_matter(loop), key=lambda f: ranks.get((f.name, f.sign > 0), math.inf))
    rows = [face.row for face in faces]
    extent = certifying_engine(loop).extent(loop, rows, setting.horizon, setting.budget, True)
    found = Furthest(setting.horizon, reason=extent.reason or None)
    gaps = {(i, k) for i, values in enumerate(extent.upper) for k in steps if values[k] == math.inf}
    if gaps - extent.unbounded and (setting.budget.spent or not extent.unbounded):
        return replace(found, reason=found.reason or "the search found no bound")
    if extent.certificate:
        upper = list(zip(*(map(stated, values) for values in extent.upper)))
        claim = Reach([(-math.inf,) * len(rows)] * len(upper), upper, rows)
        proof = replace(setting.statement(loop, claim, count), certificate=extent.certificate)
        checked(setting, proof, "reach")
    elif not gaps:
        return found
    peaks = (
        (face, max(steps, key=values.__getitem__), values)
        for face, values in zip(faces, extent.upper)
    )
    return _ranked(replace(found, proved=True), loop, [(f, k, each[k]) for f, k, each in peaks])


def _ranked(found: Furthest, loop: Loop, ends: list[tuple[Face, int, Extended]]) -> Furthest:
    def share(end: tuple[Face, int, Extended]) -> float:
        return share_of(end[0], float_up(end[2]))

    ends = [(f, k, Fraction(v) if abs(v) != math.inf else v) for f, k, v in ends]
    ends.sort(key=share, reverse=True)
    limits = tuple(Approach.of(loop, *each) for each in ends)
    return replace(found, share=share(ends[0]), limits=limits)
