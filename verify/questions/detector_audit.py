"""How far a learned detector lets an attacker go, beside fixed detectors with as many alarms."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from operator import add
from typing import Any, NamedTuple

import numpy as np

from ...models import InputError, Model, with_detector
from ...models.detectors import KINDS
from ...models.linalg import Array
from ...models.stats.rates import Rate, rate_fields
from ...proofs.formats.write import float_up
from ...proofs.kernel.exact import Rejected, axes
from ...proofs.kernel.loop import Face, Loop
from ...proofs.kernel.replay import Run, stealthy_states
from ...proofs.kernel.scaled import Scaled, TooClose
from ..attacks.witness import Inputs, float_model, shortened
from ..conic import ConicEngine
from ..conic.solver import one_child
from ..engine import OutOfTime
from ..exact_loop import exact_loop
from ..options import Setting
from ..policy.alarms import false_alarms
from ..policy.beam import Beam
from ..policy.blind_spots import blind
from ..policy.engine import PolicyEngine, beam_for, is_shielded
from ..results import finite
from ..seeds.scripts import Script, script_of
from ..seeds.worst_case import push
from .reach import ReachResult, bound_states


@dataclass(frozen=True)
class Worst:
    """How far stealthy runs go towards one side of one safety limit, at any step."""

    name: str
    side: str
    """`upper` or `lower`."""
    limit: float
    proved: float
    """No stealthy run goes further. Infinite if there is no bound."""
    found: float | None = None
    """A run that was replayed exactly goes this far, at `step`."""
    step: int | None = None
    deployed: bool | None = None
    """Whether that run is silent in the network's own precision too."""
    offset: float = 0.0
    """The value at the operating point."""

    def moved(self, offset: float) -> "Worst":
        """From deviations to physical values."""
        limit, proved = self.limit + offset, self.proved + offset
        found = None if self.found is None else self.found + offset
        return replace(self, limit=limit, proved=proved, found=found, offset=offset)

    @property
    def ratio(self) -> float | None:
        """The proved deviation over the found one, where both point towards the limit."""
        found = 0.0 if self.found is None else self.found - self.offset
        return (
            (self.proved - self.offset) / found
            if found and (found > 0) == (self.side == "upper")
            else None
        )

    def as_dict(self) -> dict[str, Any]:
        proved, ratio = finite([self.proved, self.ratio or math.inf])
        return vars(self) | {"proved": proved, "ratio": ratio}


class Baseline(NamedTuple):
    """A fixed detector at the policy's measured false-alarm rate."""

    name: str
    threshold: float
    proved: tuple[float, ...]
    """In the order of `DetectorAudit.worst`."""


@dataclass(frozen=True, kw_only=True, eq=False)
class DetectorAudit:
    """How far a learned detector lets an attacker go, beside fixed ones with as many false alarms.

    Attributes
    ----------
    worst : tuple of Worst
        For each side of each limit: the proved bound, and the hardest push found.
    reach : ReachResult
        The checked bounds on the states.
    shielded : bool
    far, far_unshielded : Rate
        The measured false-alarm rate; and with a shield, the policy's own on the same noise.
    baselines : tuple of Baseline
    blind_spots, blind_views : tuple of str, ndarray
        Network inputs far out that raise no alarm: in words, and as [view][input].
    scripts : list of Script
        The best responses found, one for each side of each limit.
    reason : str or None
        What is left open, and why.

    Examples
    --------
    >>> from dataclasses import fields
    >>> from stealthbound.verify.policy import DetectorAudit
    >>> [each.name for each in fields(DetectorAudit)][:2]  # `audit_detector` makes one
    ['worst', 'reach']
    """

    worst: tuple[Worst, ...]
    reach: ReachResult
    shielded: bool
    far: Rate
    far_unshielded: Rate | None
    baselines: tuple[Baseline, ...]
    blind_spots: tuple[str, ...]
    blind_views: Array
    scripts: list[Script]
    reason: str | None = None

    def as_dict(self) -> dict[str, Any]:
        data: dict[str, Any] = {"worst": [each.as_dict() for each in self.worst]}
        data |= rate_fields(far=self.far, far_unshielded=self.far_unshielded)
        return data | {
            "shielded": self.shielded,
            "baselines": [b._asdict() | {"proved": finite(b.proved)} for b in self.baselines],
            "blind_spots": list(self.blind_spots),
            "evidence": self.reach.evidence,
            "proof": self.reach.proof and str(self.reach.proof),
            "reason": self.reason,
        }


def audit_detector(setting: Setting) -> DetectorAudit:
    """Bound and attack the model's policy. If time runs out, the later parts are left out.

    Parameters
    ----------
    setting : Setting
        A question whose model has a detector policy.

    Returns
    -------
    DetectorAudit

    Examples
    --------
    >>> from stealthbound.models.network import Layer, Network
    >>> from stealthbound.verify.policy import audit_detector
    >>> from stealthbound.verify.setting import settle
    >>> fixed = Network([Layer.of([[0, 0]], [9])])  # a threshold of 9, whatever it sees
    >>> found = audit_detector(settle("ttc", detector_policy=fixed, horizon=2, noise="none"))
    >>> found.reach.complete
    True
    """
    model, budget = setting.model, setting.budget
    if model.policy is None:
        raise InputError(f"{model.source}: found no detector policy to audit. Give one.")
    reach = bound_states(replace(setting, budget=budget.share(0.7)), peaks=True)
    loop, reason = reach.statement.loop, reach.reason
    worst = [
        Worst(
            face.name, "upper" if face.sign > 0 else "lower", float(face.sign * face.level), value
        )
        for face, value in zip(loop.faces, _proved(setting, reach))
    ]
    far, shielded = false_alarms(model, budget.share(0.4)), is_shielded(loop)
    bare = false_alarms(model, budget.share(0.6), unshielded=True) if shielded else None
    spots, views = (), np.zeros((0, model.policy.network.inputs))
    scripts: list[Script] = []
    baselines: list[Baseline] = []
    try:
        with budget.searching(), one_child(), np.errstate(all="ignore"):
            spots, views = blind(loop, budget)
            beam = beam_for(loop, budget)
            for i, face in enumerate(loop.faces):
                budget.report("searching through the policy", i, len(loop.faces))
                if best := _best_response(loop, beam, face, _peaks(reach, face)):
                    worst[i] = _with_response(worst[i], loop, *best)
                    scripts += _scripts(model, loop, best[1], face)
            baselines.extend(_baselines(setting, loop, far.value))
    except OutOfTime as late:
        reason = str(late)
    offsets = [float(face.sign * loop.offset(face.row)) for face in loop.faces]
    baselines = [each._replace(proved=tuple(map(add, each.proved, offsets))) for each in baselines]
    return DetectorAudit(
        worst=tuple(map(Worst.moved, worst, offsets)),
        reach=reach,
        shielded=shielded,
        far=far,
        far_unshielded=bare,
        baselines=tuple(baselines),
        blind_spots=spots,
        blind_views=views,
        scripts=scripts,
        reason=reason,
    )


def _proved(setting: Setting, reach: ReachResult) -> list[float]:
    """A limit on several states gets a bound of its own, which the box would leave loose."""
    loop, n = reach.statement.loop, len(setting.model.states)
    values = {face: float(reach.most(face.row).max()) for face in loop.faces}
    if slanted := [
        face
        for face in loop.faces
        if face.row not in axes(n)[: loop.declared] + axes(n, -1)[: loop.declared]
    ]:
        rows = [face.row for face in slanted]
        extent = PolicyEngine().extent(loop, rows, setting.horizon, setting.budget, True)
        values |= {face: float_up(max(row)) for face, row in zip(slanted, extent.upper)}
    return [face.sign * values[face] for face in loop.faces]


def _peaks(reach: ReachResult, face: Face) -> list[int]:
    """The steps to aim at: where the bound is highest, and the last."""
    bounds = reach.most(face.row)
    last = len(bounds) - 1
    peak = min(max(int(bounds.argmax()), 1), last)  # a run of one step holds its start too
    return [k for k in {peak if bounds.max() > 1.01 * bounds[last] else last, last} if k]


def _best_response(
    loop: Loop, beam: Beam, face: Face, steps: list[int]
) -> tuple[float, Run] | None:
    """The value that the hardest push reaches in an exact replay, and that run."""
    pushes = filter(None, (beam.push(face, step) for step in steps))
    for found in sorted(pushes, key=lambda each: -each.values.max()):
        run = shortened(found.run, int(found.values.argmax()))
        with suppress(Rejected, TooClose):
            end = stealthy_states(loop, run)[-1]
            return face.sign * float(Scaled.of(face.row).dot(end).entry(0)), run
    return None


def _with_response(worst: Worst, loop: Loop, value: float, run: Run) -> Worst:
    played = Inputs.of(loop, run).play(replace(float_model(loop), deployed=True))
    return replace(worst, found=value, step=run.steps, deployed=not played.alarm.any())


def _scripts(model: Model, loop: Loop, run: Run, face: Face) -> list[Script]:
    # A script is scaled to the injections' ranges, so there is none if one is open.
    with suppress(InputError):
        if run.steps and (script := script_of(model, loop, run, face, "policy", whole=True)):
            return [script]
    return []


def _baselines(setting: Setting, loop: Loop, far: float) -> Iterator[Baseline]:
    """Of each kind's baselines, the one that a search in doubles finds best."""
    if not (0 < far < 1 and loop.faces and setting.horizon):
        return
    plain = replace(setting.model, detector=None, more_detectors=(), policy=None, envelope=None)

    def fixed(**choice: Any) -> list[Model]:
        setting.budget.left()
        with suppress(InputError):  # not every rate can be met, where residuals are not white
            return [with_detector(plain, far=far, **choice)]
        return []

    def excursion(model: Model) -> float:
        own = replace(exact_loop(model), noise=loop.noise)
        faces = [face for face in own.faces if face.sign > 0 or not own.symmetric]
        setting.budget.left()
        pushes = [(push(own, face, setting.horizon), float(face.level)) for face in faces]
        return max((p.value - level) / (abs(level) or 1) if p else math.inf for p, level in pushes)

    def best(name: str) -> list[Model]:
        tried = [m for each in KINDS[name].baselines() for m in fixed(detector=name, **each)]
        return [min(tried, key=excursion)] if len(tried) > 1 else tried

    for model in [model for name in KINDS for model in best(name)]:
        assert model.detector
        trial = replace(setting, model=model, engine=ConicEngine(), engine_name="conic")
        reach = bound_states(replace(trial, out=None, smtlib=False), peaks=True)
        setting.budget.left()
        parameters = (f"{key} {float(value):g}" for key, value in model.detector.parameters.items())
        name = ", ".join([model.detector.kind, *parameters])
        yield Baseline(name, float(model.detector.threshold), tuple(_proved(trial, reach)))
