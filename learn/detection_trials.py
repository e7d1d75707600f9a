"""How well the adaptive detector does, beside fixed ones with the same false-alarm rate.

With no recovery an alarm changes nothing in the loop, so all detectors judge the same residuals.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ..models import Detector, InputError, Model, NoiseMode
from ..models.adaptive import DetectorPolicy
from ..models.detectors import KINDS
from ..models.linalg import Array
from ..models.simulation.arena import Arena
from ..models.simulation.batch import statistics
from ..models.simulation.interpreter import Box
from ..models.simulation.stepper import Flags
from ..models.simulation.variants import undetected
from ..models.stats.rates import Rate, rate_fields
from ..verify.seeds.scripts import Script

_QUIET_RUNS = 500
_WARM_UP = 200
_MOST_WARM_UP = 5000
_HALVINGS = 12


@dataclass(frozen=True)
class DetectorScore:
    far: Rate
    tpr: Rate | None
    """The share of attacked steps with an alarm. None, like the next, with no attack to play."""
    caught: Rate | None
    """The share of attacks with an alarm while the state has not yet left the safe set."""
    caught_in_preferred: Rate | None
    """The same for the preferred region, among the attacks that start from rest."""
    fixed: Detector | None = None
    """The detector, if it is a fixed one."""

    def as_dict(self) -> dict[str, Any]:
        rates = {k: getattr(self, k) for k in ("far", "tpr", "caught", "caught_in_preferred")}
        if self.fixed is None:
            return rate_fields(**rates)
        settings = self.fixed.parameters | {"threshold": self.fixed.threshold}
        return rate_fields(**rates) | {
            key: value if isinstance(value, int) else float(value)
            for key, value in settings.items()
        }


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


@dataclass(frozen=True, eq=False)
class Detection:
    learned: DetectorScore
    baselines: dict[str, DetectorScore]
    quiet_steps: int
    quiet: Trace
    attacked: Trace | None


class _Record(NamedTuple):
    """Indexed [step][run]. `safe` and `preferred` say that the state has not left so far."""

    r: Array
    alarm: Flags
    off_scale: Flags
    safe: Flags
    preferred: Flags
    trace: Trace


def score_detectors(
    model: Model,
    policy: DetectorPolicy,
    scripts: Sequence[Script],
    rng: np.random.Generator,
    *,
    episodes: int,
    quiet_steps: int,
    steps: int,
    noise: NoiseMode,
) -> Detection:
    def arena(runs: int) -> Arena:
        memory: dict[str, Any] = {"betas": policy.betas, "max_window": policy.max_window}
        return Arena(model, runs, rng, steps=steps, noise=noise, shield=policy.shield, **memory)

    # The warm-up lets the start die away, and the slowest running mean settle.
    warm = min(max(_WARM_UP, math.ceil(5 / min(policy.betas, default=1))), _MOST_WARM_UP)
    runs = min(_QUIET_RUNS, math.isqrt(quiet_steps))
    length = math.ceil(quiet_steps / runs)
    quiet = _record(arena(runs), policy, warm + length, shown=slice(warm, warm + steps))
    repeats = math.ceil(episodes / max(len(scripts), 1))
    # Each script's runs are together, and the first run, which is plotted, starts from rest.
    played = [
        each for each in sorted(scripts, key=lambda s: not s.from_rest) for _ in range(repeats)
    ]
    attack = _played(arena(len(played)), policy, played) if played else None

    def score(fixed: Detector | None) -> DetectorScore:
        def alarms(record: _Record) -> Flags:
            return record.alarm if fixed is None else _alarms(model, fixed, record)

        def by_script(values: np.ndarray) -> np.ndarray:
            return values.reshape(-1, repeats).sum(axis=1)

        far = Rate.grouped(alarms(quiet)[warm:].sum(axis=0), length)
        if attack is None:
            return DetectorScore(far, None, None, None, fixed)
        lengths = np.array([len(each.actions) for each in played])
        alarm = alarms(attack) & (np.arange(len(attack.r))[:, None] < lengths)
        rest = np.array([each.from_rest for each in played])
        early = (alarm & attack.preferred).max(axis=0)[rest]
        return DetectorScore(
            far,
            Rate.grouped(by_script(alarm.sum(axis=0)), by_script(lengths)),
            Rate.grouped(by_script((alarm & attack.safe).max(axis=0)), repeats),
            Rate.grouped(by_script(early), repeats) if rest.any() and model.preferred else None,
            fixed,
        )

    learned = score(None)
    baselines: dict[str, DetectorScore] = {}
    for kind in (kind for kind, maker in KINDS.items() if not maker.scalar):
        with suppress(InputError):  # A kind with no default for some parameter is left out.
            baselines[kind] = score(_matched(model, kind, quiet, warm, learned.far.value))
    if model.detector and model.detector.scalar:
        own = _rescaled(model, model.detector, quiet, warm, learned.far.value)
        baselines[own.kind] = score(own)
    return Detection(learned, baselines, runs * length, quiet.trace, attack and attack.trace)


def _played(arena: Arena, policy: DetectorPolicy, scripts: Sequence[Script]) -> _Record:
    longest = max(len(each.actions) for each in scripts)
    padded = [np.pad(each.actions, ((0, longest - len(each.actions)), (0, 0))) for each in scripts]
    x0, xhat0 = np.array([s.x0 for s in scripts]), np.array([s.xhat0 for s in scripts])
    arena.reset(np.ones(arena.runs, dtype=bool), x0, xhat0)
    return _record(arena, policy, longest, slice(0, len(scripts[0].actions)), np.stack(padded, 1))


def _record(
    arena: Arena, policy: DetectorPolicy, steps: int, shown: slice, actions: Array | None = None
) -> _Record:
    model = arena.model
    readings, region = Box(model.output_limits), Box(model.preferred or model.safe)
    safe = preferred = np.ones(arena.runs, dtype=bool)
    rows, first, excursion = [], [], [arena.excursion(arena.loop.x[0])]
    for k in range(steps):
        safe, preferred = safe & ~arena.loop.unsafe(), preferred & ~region.excludes(arena.loop.x)
        step = arena.advance(None if actions is None else actions[k])
        verdict = arena.judge(policy.network(arena.detector_view))
        rows.append((step.r, verdict.alarm, readings.excludes(step.y), safe, preferred))
        seen = verdict.statistic, verdict.threshold, verdict.window, verdict.alarm, step.statistic
        first.append([each[0] for each in seen])
        excursion.append(arena.excursion(arena.loop.x[0]))
    statistic, threshold, window, alarm, fixed = np.array(first)[shown].T
    path = np.array(excursion)[shown.start : shown.stop + 1]
    r, alarms, off_scale, inside, near = map(np.array, zip(*rows))
    trace = Trace(statistic, threshold, window, alarm > 0, fixed, path)
    return _Record(r, alarms, off_scale, inside, near, trace)


def _alarms(model: Model, detector: Detector, record: _Record) -> Flags:
    if detector.scalar:
        alone = replace(undetected(model), detector=detector)
        levels = [float(test.rule.threshold) for test in alone.bank]
        return ~(statistics(alone, record.r) < levels).all(axis=2) | record.off_scale
    statistic = detector.over_runs(model.S_inv, record.r)
    return ~(statistic < float(detector.threshold)) | record.off_scale


def _matched(model: Model, kind: str, quiet: _Record, warm: int, far: float) -> Detector:
    """The detector of this kind whose rate on the quiet runs is nearest to `far`."""
    own, maker = model.detector, KINDS[kind]
    given = own.parameters if own and own.kind == kind else maker.flag_defaults(len(model.outputs))
    detector = maker(Fraction(1), None, **maker.read_parameters(given, str))
    threshold = detector.matched_threshold(model.S_inv, quiet.r, quiet.off_scale, warm, far)
    return replace(detector, threshold=Fraction(threshold))


def _rescaled(model: Model, detector: Detector, quiet: _Record, warm: int, far: float) -> Detector:
    """The same for a detector on single signals, by bisection on its threshold's logarithm."""

    def at(power: float) -> Detector:
        return replace(detector, far=None, threshold=Fraction(float(detector.threshold) * 2**power))

    low, high = -10.0, 10.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        frequent = _alarms(model, at(middle), quiet)[warm:].mean() > far
        low, high = (middle, high) if frequent else (low, middle)
    return at(high)
