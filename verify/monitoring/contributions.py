"""Which sensors lie behind an alarm: reconstruction-based contributions (Alcala and Qin, 2009).

With z the whitened residual and d the unit direction in which a fault of one sensor moves it,
(d' z)^2 is by how much the statistic falls once that fault is taken out. If only that sensor is
at fault, no other's contribution is larger, however the sensors are correlated. The others' may
be nearly as large, though, so the largest is taken out before the next is looked for.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ...models import Model
from ...models.adaptive import Flags
from ...models.detectors import Detector
from ...models.linalg import Array, factor, unit_diagonal
from ...models.simulation.batch import weight
from ...models.simulation.interpreter import matrix
from ...models.simulation.recorded import Verdict
from ...models.stats.filters import LinearFilter
from ...proofs.kernel.diagram import Signals, Test

MOST_AT_ONCE = 4
"""Sensors that are reconstructed at one step."""
_BY_CHANCE = 1e-3
"""A sensor after the first counts if noise would give its contribution as seldom as this."""
_FADED = 0.05
"""A steady fault that leaves less of itself in the residuals is not looked for."""
_LOOK_BACK = 256
"""The most steps of a CUSUM's climb, or of a filter's response, that are looked at."""
_NAMED = 1 / 4
"""A sensor is named if it has this much of the leading one's contribution."""


class Blame(NamedTuple):
    """For each step of a block that has an alarm."""

    steps: np.ndarray
    weights: Array
    """[alarm][output]: each detector's shares, times its statistic over its threshold."""
    certain: Flags
    """[alarm][output]: the reading is lost, or outside its limits."""


def leading(names: Sequence[str], weights: list[float], certain: list[bool]) -> dict[str, float]:
    """The sensors to name, with their shares, the largest first."""
    if len(names) == 1:  # The usual case, and a long log has many episodes.
        return {names[0]: 1.0} if weights[0] else {}
    total, least = sum(weights), _NAMED * max(weights)
    named = [i for i, each in enumerate(weights) if certain[i] or each >= least > 0]
    named.sort(key=lambda i: -weights[i])
    return {names[i]: round(weights[i] / total, 3) for i in named}


def steady_response(model: Model) -> Array:
    """From a constant offset of the readings to that of the residuals: I - C (I - F)^-1 L."""
    F = model.A - model.L @ model.C
    return np.eye(len(model.C)) - model.C @ np.linalg.solve(np.eye(len(F)) - F, model.L)


class Isolation:
    """A sensor's fault has two directions: its own residual's at first, and the one that is left
    once the observer has taken the fault into its estimate. The better fit counts."""

    def __init__(self, model: Model, part: Array, S_inv: Array) -> None:
        """For the signal `part` r, whose inverse covariance is S_inv."""
        unit, scale = unit_diagonal(S_inv)
        self.whitener = factor(unit).T * scale
        onset = self.whitener @ part
        directions = np.hstack([onset, onset @ steady_response(model)]).T
        sizes, m = np.linalg.norm(directions, axis=1), part.shape[1]
        own = np.tile(sizes[:m], 2)
        kept = (own > 0) & (sizes > _FADED * own)
        self._directions = directions[kept] / sizes[kept, None]
        self._sensors, self._outputs = np.tile(np.arange(m), 2)[kept], m
        self._least = float(chdtri(1, _BY_CHANCE / max(len(self._sensors), 1)))

    def __call__(self, signal: Array) -> Array:
        """[step][output]."""
        z = np.clip(np.nan_to_num(signal @ self.whitener.T), -1e100, 1e100)
        found, rows = np.zeros((len(z), self._outputs)), np.arange(len(z))
        D, taken = self._directions, list[Array]()
        room = np.ones((len(z), len(D)))  # Of each direction, outside those that were taken.
        for turn in range(min(MOST_AT_ONCE, z.shape[1])):
            falls = np.where(room > 1e-6, (z @ D.T) ** 2 / np.maximum(room, 1e-6), 0)
            # Of directions that fit alike, the first is a residual's own.
            best = (falls >= (1 - 1e-9) * falls.max(axis=1, keepdims=True)).argmax(axis=1)
            fall = falls[np.arange(len(z)), best]
            go = fall > (self._least if turn else 0)
            rows, z, room, best = rows[go], z[go], room[go], best[go]
            found[rows, self._sensors[best]] += fall[go]
            d, taken = D[best], [each[go] for each in taken]
            for each in taken:
                d = d - each * (d * each).sum(axis=1, keepdims=True)
            taken.append(d := d / np.linalg.norm(d, axis=1, keepdims=True))
            z, room = z - d * (z * d).sum(axis=1, keepdims=True), room - (d @ D.T) ** 2
        return found


_Shares = Callable[[Array, Verdict, np.ndarray], Array]
"""From a block's residuals, a test's verdict and its alarms' steps to [alarm][output]."""


class Contributions:
    def __init__(self, model: Model) -> None:
        self._model, self._shares = model, list[_Shares]()

    def __call__(self, signals: Signals[Array], verdicts: list[Verdict], certain: Flags) -> Blame:
        """For the next block."""
        self._shares = self._shares or [_shares(self._model, each.test) for each in verdicts]
        steps = np.flatnonzero(np.any([certain.any(axis=1), *(v.alarm for v in verdicts)], axis=0))
        weights = certain[steps].astype(float)
        for verdict, shares in zip(verdicts, self._shares):
            own = np.flatnonzero(verdict.alarm)
            parts = shares(signals["r"], verdict, own)
            level = np.ones(len(own)) if verdict.level is None else verdict.level[own]
            total = np.maximum(parts.sum(axis=1, keepdims=True), 1e-300)
            weights[steps.searchsorted(own)] += parts / total * np.fmin(level, 1e100)[:, None]
        return Blame(steps, weights, certain[steps])


def _shares(model: Model, test: Test) -> _Shares:
    m, rule = len(model.outputs), test.rule
    part, S_inv = np.eye(m), np.eye(m) if model.S is None else model.S_inv
    if isinstance(rule, Detector):
        part = matrix(model.diagram, ["r"], test.signals)
        if rule.kind == "filter":
            return _through_filter(rule, model)
        S_inv = weight(model, test.signals[0], rule)
    if (read := part.any(axis=0)).sum() == 1:
        return lambda _, __, steps: np.tile(read.astype(float), (len(steps), 1))
    isolate = Isolation(model, part, S_inv)
    if isinstance(rule, Detector) and (kept := rule.forgetting_factor):
        mean, gain = LinearFilter(kept * np.eye(m)), np.sqrt(1 - kept**2)
        return lambda r, _, steps: isolate(mean.after(gain * r)[steps] @ part.T)
    climbs = isinstance(rule, Detector) and rule.kind == "cusum"
    longest = _LOOK_BACK if climbs else getattr(rule, "window_length", 0)
    return _Summed(isolate, part, longest or getattr(rule, "max_window", 1), climbs)


class _Summed:
    """Over the steps that the statistic sums: its window, or a CUSUM's climb from zero."""

    def __init__(self, isolate: Isolation, part: Array, longest: int, climbs: bool) -> None:
        self._isolate, self._part, self._longest, self._climbs = isolate, part, longest, climbs
        self._past, self._foot = np.zeros((longest - 1, part.shape[1])), 0

    def __call__(self, r: Array, verdict: Verdict, steps: np.ndarray) -> Array:
        lengths = np.broadcast_to(verdict.window, len(r))[steps]
        if self._climbs:
            at, rests = np.arange(len(r)), verdict.alarm | (verdict.level == 0)
            feet = np.maximum.accumulate(np.append(self._foot, np.where(rests, at + 1, self._foot)))
            lengths = np.minimum(steps + 1 - feet[steps], self._longest)
            self._foot = int(feet[-1]) - len(r)
        known = np.vstack([self._past, r])
        self._past = known[len(r) :]
        if not len(steps):
            return r[:0]
        ends = steps + self._longest
        starts, size = ends - lengths, len(known) + 1
        needed = np.cumsum(np.bincount(starts, None, size) - np.bincount(ends, None, size)) > 0
        each = np.zeros((size, r.shape[1]))
        each[needed] = self._isolate(known[needed[:-1]] @ self._part.T)
        return np.add.reduceat(each, np.column_stack([starts, ends]).ravel())[::2]


def _through_filter(rule: Detector, model: Model) -> _Shares:
    """The filter's output is a sum over its sensors. Those count that push it the way it went."""
    m = len(model.outputs)
    A, B, C, D = rule.realisation(np.eye(m) if model.S is None else model.S)
    response = [D[0]]
    for _ in range(max(rule.window_length, _LOOK_BACK * bool(rule.forgetting_factor)) - 1):
        response.append((C @ B)[0])
        C = C @ A
    past, read = np.zeros((len(response) - 1, m)), np.any(response, axis=0)

    def shares(r: Array, _: Verdict, steps: np.ndarray) -> Array:
        nonlocal past
        known, parts = np.vstack([past, r]), np.zeros((len(steps), m))
        if read.sum() == 1:
            return parts + read
        for lag, gains in enumerate(response):
            parts += known[steps + len(past) - lag] * gains
        past = known[len(r) :]
        return np.fmax(parts * np.sign(parts.sum(axis=1, keepdims=True)), 0)

    return shares
