"""How well the adaptive detector does, beside tuned fixed ones with the same false-alarm rate."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from ..models import Detector, Model, NoiseMode
from ..models.adaptive import Judgement
from ..models.linalg import Array
from ..models.overrides import with_detectors
from ..models.simulation.stepper import Flags
from ..models.stats.rates import Rate, rate_fields
from ..verify.engine import Budget, Progress
from ..verify.options import DEFAULT_TIMEOUT
from ..verify.questions.best_response import SilentPush, silent_push
from ..verify.questions.detector_audit import BANK, name_of
from ..verify.seeds.scripts import Script
from ..verify.synthesis import matched_bank
from .added_pushes import AddedScore, PushFamily
from .baselines import Bank, design_rate, tuned
from .recordings import Recording, judged, matched
from .trial_set import Sizes, TrialSet

_WARM_UP = 200
_MOST_WARM_UP = 5000
_TUNING = Sizes(quiet_steps=100_000, episodes=600, pushed=200)
"""The most that tuning takes. A small evaluation tunes on as many episodes as it reports."""
_MOST_PUSHED = 1000
_PERCENTILES = (5, 25, 50, 75, 95)
_NEVER = Rate(0.0, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class DetectorScore:
    far: Rate
    run_far: Rate
    """The chance of a false alarm in a run, once the detector's memory has filled."""
    tpr: Rate | None
    """The share of the steps of the solver's attacks with an alarm. None, like the next, with no
    attack to play. Those attacks are made for the model's own detector, and not for this one."""
    caught: Rate | None
    """The share of them with an alarm while the state has not yet left the safe set."""
    caught_in_preferred: Rate | None
    """The same for the preferred region, among the attacks that start from rest."""
    informed: SilentPush
    """Its best response from an attacker who knows the state and the noise."""
    additive: AddedScore | None
    """That from one who adds a push on top of the noise. None if no push moves the state."""
    detectors: Bank = ()
    """Empty for the learned one."""

    @property
    def fixed(self) -> Detector | None:
        """The detector, if it is a single fixed one."""
        return self.detectors[0] if len(self.detectors) == 1 else None

    @property
    def name(self) -> str:
        return name_of(self.detectors) if self.detectors else "learned"

    @property
    def best_response(self) -> tuple[Rate | None, Rate | None]:
        """`caught` and `tpr` against whichever attacker fares better. Where an unseen attack is
        neither found nor ruled out, the intervals reach down to 0."""
        if self.informed.caught is False:
            return _NEVER, _NEVER
        if self.additive is None:
            return None, None
        caught, tpr = self.additive.caught, self.additive.tpr
        if self.informed.caught is None:
            return caught._replace(low=0.0), tpr._replace(low=0.0)
        return caught, tpr

    def as_dict(self) -> dict[str, Any]:
        caught, tpr = self.best_response
        names = ("far", "run_far", "tpr", "caught", "caught_in_preferred")
        data = rate_fields(best_response_caught=caught, best_response_tpr=tpr)
        data |= {"proved_worst": (informed := self.informed.as_dict())["proved"]}
        data |= {"informed": informed, "additive": self.additive and self.additive.as_dict()}
        data |= rate_fields(**{name: getattr(self, name) for name in names})
        if self.detectors:
            data["name"] = self.name
        if self.fixed:
            settings = self.fixed.parameters | {"threshold": self.fixed.threshold}
            data |= {key: v if isinstance(v, int) else float(v) for key, v in settings.items()}
        return data


@dataclass(frozen=True, eq=False)
class Trace:
    """One run as the adaptive detector saw it, indexed by step."""

    statistic: Array
    threshold: Array
    window: Array
    alarm: Flags
    fixed_statistic: Array
    """That of the model's own detector."""
    excursion: Array
    """Of the state before each step, and after the last: above 1 is outside the safe set."""


@dataclass(frozen=True)
class Choices:
    """What the network picked, over many steps."""

    window: Mapping[int, float]
    """The share of the steps with each window."""
    threshold: Mapping[int, float]
    """By percentile."""
    own_alarms: float | None
    """The share of the alarms at which its own test fired, and not just the shield or a limit."""

    @staticmethod
    def of(verdicts: Judgement, counted: Any) -> "Choices":
        kept: list[Any] = [each[counted] for each in verdicts]
        alarm, statistic, threshold, window = kept
        sizes, counts = np.unique(window.astype(int), return_counts=True)
        levels = np.percentile(np.nan_to_num(threshold), _PERCENTILES, method="nearest")
        return Choices(
            dict(zip(sizes.tolist(), (counts / window.size).tolist())),
            dict(zip(_PERCENTILES, levels.tolist())),
            float((~(statistic < threshold))[alarm].mean()) if alarm.any() else None,
        )

    def as_dict(self) -> dict[str, Any]:
        tables = {"window": self.window, "threshold": self.threshold}
        texts = {name: {str(key): v for key, v in each.items()} for name, each in tables.items()}
        return texts | {"own_alarms": self.own_alarms}


@dataclass(frozen=True, eq=False)
class Detection:
    learned: DetectorScore
    baselines: dict[str, DetectorScore]
    """The synthesised bank, and of each plain kind the detector that was tuned for `tpr`."""
    quiet_steps: int
    quiet: Trace
    attacked: Trace | None
    steps: int
    """The time that a best response has, and the length of a run in `run_far`."""
    goal: float
    """How far an added push takes the state. 1 is the safe set's edge."""
    tuned: Mapping[str, Mapping[str, DetectorScore]]
    """[kind][figure]: the plain detector that did best in that figure, on other episodes. With
    very few episodes, `proved_worst` is the only figure, here and for `baselines`."""
    as_safe: DetectorScore | None
    """Of the plain detectors whose proved worst case is as low, the one with the highest `tpr`."""
    choices: Mapping[str, Choices] = field(default_factory=dict)
    """Under `quiet`, and under `attacked` for the solver's attacks."""

    @property
    def fully_tuned(self) -> bool:
        return all("tpr" in each for each in self.tuned.values())

    def as_dict(self) -> dict[str, Any]:
        return self.learned.as_dict() | {
            "quiet_steps": self.quiet_steps,
            "best_response_steps": self.steps,
            "additive_goal": self.goal,
            "as_safe_baseline": self.as_safe and self.as_safe.as_dict(),
            "choices": {name: each.as_dict() for name, each in self.choices.items()},
        }

    def baselines_as_dict(self) -> dict[str, Any]:
        data = {kind: score.as_dict() for kind, score in self.baselines.items()}
        for kind, scores in self.tuned.items():
            data[kind]["tuned"] = {figure: each.as_dict() for figure, each in scores.items()}
        return data


def score_detectors(
    model: Model,
    defended: Model,
    scripts: Sequence[Script],
    tuning_scripts: Sequence[Script],
    rng: np.random.Generator,
    *,
    episodes: int,
    quiet_steps: int,
    steps: int,
    noise: NoiseMode,
    progress: Progress,
) -> Detection:
    """`defended` has the learned detector in place of the model's own.

    Every choice, a baseline's parameter or an attacker's push, is made on the tuning episodes.
    Only a baseline's threshold is set on the reported ones, to the learned detector's rate there.
    """
    assert defended.policy
    # The warm-up lets the start die away, and the slowest running mean settle.
    slowest = math.ceil(5 / min(defended.policy.betas, default=1))
    common: dict[str, Any] = {"steps": steps, "noise": noise}
    common["warm"] = warm = min(max(_WARM_UP, slowest, steps), _MOST_WARM_UP)
    sizes = Sizes(quiet_steps, episodes, min(episodes, _MOST_PUSHED))
    trials = TrialSet(model, scripts, rng, sizes, **common)
    tuning = TrialSet(model, tuning_scripts, rng, Sizes(*map(min, sizes, _TUNING)), **common)
    family = PushFamily(model, steps)

    def score(own: Model, raised: Flags) -> DetectorScore:
        informed, additive = silent_push(own, steps, Budget(DEFAULT_TIMEOUT)), None
        optimum = informed.script and informed.script.actions
        if pushes := family.against(optimum, learned=bool(own.policy)):
            caught, tpr = tuning.added.seen(own, pushes)
            hidden, faint = np.lexsort((tpr, caught))[0], np.lexsort((caught, tpr))[0]
            additive = trials.added.score(own, pushes[hidden], pushes[faint])
        (far, run_far), solver = trials.false_alarms(raised), trials.solver_rates(own)
        fixed = () if own.policy else own.detectors
        return DetectorScore(
            far, run_far, **solver._asdict(), informed=informed, additive=additive, detectors=fixed
        )

    progress("finding the learned detector's best response", 0, 1)
    verdicts = judged(defended, trials.quiet.r, trials.quiet.y)
    learned = score(defended, verdicts.alarm[warm:])
    far = learned.far.value

    @cache
    def baseline(bank: Bank) -> DetectorScore:
        progress(f"measuring {name_of(bank)}", 0, 1)
        bank, raised = matched(model, bank, trials.quiet, warm, far)
        return score(with_detectors(model, bank), raised)

    progress("tuning the baselines", 0, 1)
    chosen = tuned(tuning, family.common, far, learned.informed.proved)
    scores = {
        kind: {figure: baseline(bank) for figure, bank in banks.items()}
        for kind, banks in chosen.by_kind.items()
    }
    plain = [each for by_figure in scores.values() for each in by_figure.values()]
    plain += [baseline(chosen.as_safe)] if chosen.as_safe else []
    safe = [each for each in plain if each.informed.proved <= learned.informed.proved < math.inf]
    baselines = {BANK: baseline(matched_bank(model, design_rate(far, tuning), steps))}
    choices, attacked = {"quiet": Choices.of(verdicts, np.s_[warm:])}, None
    if attack := trials.attack:
        seen = judged(defended, attack.r, attack.y)
        lengths = np.array([len(each.actions) for each in trials.played])
        choices["attacked"] = Choices.of(seen, np.arange(len(attack.r))[:, None] < lengths)
        attacked = _trace(model, attack, seen, 0, lengths[0])
    return Detection(
        learned=learned,
        baselines=baselines | {kind: next(iter(each.values())) for kind, each in scores.items()},
        quiet_steps=trials.quiet_steps,
        quiet=_trace(model, trials.quiet, verdicts, warm, warm + steps),
        attacked=attacked,
        steps=steps,
        goal=family.goal,
        tuned=scores,
        as_safe=max(safe, key=lambda each: each.tpr.value if each.tpr else 0, default=None),
        choices=choices,
    )


def _trace(model: Model, recording: Recording, verdicts: Judgement, first: int, end: int) -> Trace:
    """Of the first run."""
    shown: list[Any] = [each[first:end, 0].copy() for each in verdicts]
    alarm, statistic, threshold, window = shown
    fixed = judged(model, recording.r[:end, :1], recording.y[:end, :1]).statistic[first:, 0]
    path = recording.excursion[first : end + 1, 0].copy()
    return Trace(statistic, threshold, window, alarm, fixed, path)
