"""How far a learned detector lets an attacker go, beside fixed detectors with as many alarms."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import add
from typing import Any, NamedTuple

import numpy as np

from ...models import Detector, InputError, Model
from ...models.linalg import Array
from ...models.overrides import with_detectors
from ...models.stats.rates import Rate, rate_fields
from ...proofs.formats.write import float_up
from ...proofs.kernel.exact import axes
from ...proofs.kernel.loop import Loop
from ...proofs.kernel.replay import Run
from ..attacks.witness import Inputs, float_model
from ..conic import ConicEngine
from ..conic.solver import one_child
from ..engine import OutOfTime
from ..options import Setting
from ..policy.alarms import by_run, by_step, quiet_alarms
from ..policy.blind_spots import blind
from ..policy.engine import PolicyEngine, beam_for, is_shielded
from ..results import finite
from ..seeds.scripts import Script
from ..synthesis import matched_bank, plain_candidates, run_alarm_chance
from ..synthesis.pushes import Pushes
from ..synthesis.thresholds import at_rate
from .best_response import hardest_push, peak_steps, script_for
from .reach import ReachResult, bound_states

BANK = "bank"
"""The name of the synthesised bank among the baselines."""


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

    def share(self, value: float) -> float:
        """1 at the limit, and 0 at the operating point if that is inside it."""
        beyond = (value - self.limit) * (1 if self.side == "upper" else -1)
        return 1 + beyond / (abs(self.limit - self.offset) or 1)

    def as_dict(self) -> dict[str, Any]:
        proved, ratio = finite([self.proved, self.ratio or math.inf])
        return vars(self) | {"proved": proved, "ratio": ratio}


class Baseline(NamedTuple):
    """A fixed detector at the policy's measured false-alarm rate. A bank's `threshold` is that of
    its first test."""

    name: str
    threshold: float
    proved: tuple[float, ...]
    """In the order of `DetectorAudit.worst`."""
    run_far: float | None = None
    """The chance of a false alarm in a run as long as the horizon."""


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
    run_far : Rate or None
        The chance of a false alarm in a run as long as the horizon, if that is up to 1000 steps.
    baselines : tuple of Baseline
        Each plain kind, tuned for the least worst case, and the synthesised bank.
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
    run_far: Rate | None = None

    def share(self, values: Iterable[float | None]) -> float | None:
        """The furthest of some values in the order of `worst`, as a share of its limit."""
        pairs = zip(self.worst, values)
        return max((each.share(value) for each, value in pairs if value is not None), default=None)

    def as_dict(self) -> dict[str, Any]:
        def share(values: Iterable[float | None]) -> float | None:
            return None if (most := self.share(values)) is None else finite([most])[0]

        data: dict[str, Any] = {"worst": [each.as_dict() for each in self.worst]}
        data["proved_worst"] = share(each.proved for each in self.worst)
        data["found_worst"] = share(each.found for each in self.worst)
        data |= rate_fields(far=self.far, run_far=self.run_far, far_unshielded=self.far_unshielded)
        return data | {
            "shielded": self.shielded,
            "baselines": [
                each._asdict() | {"proved": finite(each.proved), "proved_worst": share(each.proved)}
                for each in self.baselines
            ],
            "blind_spots": list(self.blind_spots),
            "evidence": self.reach.evidence,
            "proof": self.reach.proof and str(self.reach.proof),
            "reason": self.reason,
        }


def audit_detector(setting: Setting, *, compare: bool = True) -> DetectorAudit:
    """Bound and attack the model's policy. If time runs out, the later parts are left out.

    Parameters
    ----------
    setting : Setting
        A question whose model has a detector policy.
    compare : bool
        Whether to tune and prove the baselines too.

    Returns
    -------
    DetectorAudit

    Examples
    --------
    >>> from stealthbound.models.network import Layer, Network
    >>> from stealthbound.verify.policy import audit_detector
    >>> from stealthbound.verify.setting import settle
    >>> fixed = Network([Layer.of([[0, 0]], [9])])  # a threshold of 9, whatever it sees
    >>> setting = settle("ttc", detector_policy=fixed, horizon=2, noise="none")
    >>> found = audit_detector(setting, compare=False)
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
    (alarms, own), shielded = quiet_alarms(model, budget.share(0.5)), is_shielded(loop)
    far, bare = by_step(alarms), by_step(own) if shielded else None
    spots, views = (), np.zeros((0, model.policy.network.inputs))
    scripts: list[Script] = []
    baselines: list[Baseline] = []
    try:
        with budget.searching(), one_child(), np.errstate(all="ignore"):
            spots, views = blind(loop, budget)
            beam = beam_for(loop, budget)
            # The limit that fares worst comes first, should time run out.
            shares = [round(each.share(each.proved), 3) for each in worst]
            ranked = sorted(enumerate(loop.faces), key=lambda pair: -shares[pair[0]])
            for done, (i, face) in enumerate(ranked):
                budget.report("searching through the policy", done, len(loop.faces))
                if best := hardest_push(loop, face, peak_steps(reach.most(face.row)), beam):
                    worst[i] = _with_response(worst[i], loop, face.sign * best[0], best[1])
                    scripts += filter(None, [script_for(model, loop, best[1], face)])
            baselines.extend(_baselines(setting, loop, far.value) if compare else ())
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
        run_far=by_run(alarms, setting.horizon) if 0 < setting.horizon <= len(alarms) else None,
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


def _with_response(worst: Worst, loop: Loop, value: float, run: Run) -> Worst:
    played = Inputs.of(loop, run).play(replace(float_model(loop), deployed=True))
    return replace(worst, found=value, step=run.steps, deployed=not played.alarm.any())


def name_of(detectors: Sequence[Detector]) -> str:
    """Of a baseline: one plain detector with its parameters, or the synthesised bank."""
    if len(detectors) > 1:
        return BANK
    first = detectors[0]
    return ", ".join([first.kind, *(f"{k} {float(v):g}" for k, v in first.parameters.items())])


def by_kind(model: Model, far: float) -> dict[str, list[tuple[Detector, ...]]]:
    """The plain detectors among which each kind's baseline is chosen, at about this rate."""
    kinds: dict[str, list[tuple[Detector, ...]]] = {}
    for each in plain_candidates(model, far, rough=True):
        kinds.setdefault(each[0].kind, []).append(each)
    if len(model.outputs) == 1:
        kinds.pop("bound", None)  # It is chi2 with a window of 1.
    return kinds


def _baselines(setting: Setting, loop: Loop, far: float) -> Iterator[Baseline]:
    """Of each plain kind, the detector that a search in doubles finds best; then the bank."""
    if not (0 < far < 1 and loop.faces and setting.horizon):
        return
    plain, horizon = replace(setting.model, policy=None, envelope=None), setting.horizon
    programs = Pushes(plain, horizon, setting.noise)
    programs.budget = setting.budget

    def best(banks: Iterable[tuple[Detector, ...]]) -> tuple[Detector, ...]:
        least, found = math.inf, None
        for each in banks:
            setting.budget.left()
            if (share := programs.worst(each, least, quick=True)) < least or found is None:
                least, found = share, each[0]
        # The search took rough thresholds where a rate is simulated.
        return (exact,) if (exact := found and at_rate(found, plain.residues, far)) else ()

    def tuned() -> Iterator[tuple[Detector, ...]]:
        yield from filter(None, map(best, by_kind(plain, far).values()))
        yield matched_bank(plain, far, horizon, noise=setting.noise)

    for bank in tuned():
        setting.budget.report(f"proving {name_of(bank)}", 0, 1)
        model = with_detectors(plain, bank)
        trial = replace(setting, model=model, engine=ConicEngine(), engine_name="conic")
        reach = bound_states(replace(trial, out=None, smtlib=False), peaks=True)
        setting.budget.left()
        proved, chance = tuple(_proved(trial, reach)), run_alarm_chance(model, horizon)
        yield Baseline(name_of(bank), float(bank[0].threshold), proved, chance)
