"""The search for a tight cover: cut only the boxes that set one of its limits."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from ...models.linalg import Array
from ...proofs.kernel.exact import FREE, Range, decimal
from ...proofs.kernel.loop import Loop
from ...proofs.networks.cover import LEAF, Box, Cover, outline, silent_readings, widened
from ...proofs.networks.policy import Envelope, Policy
from ..engine import Budget
from ..exact_loop import float_policy
from .boxes import judge
from .silent import SilentInputs

# How far a limit may lie beyond the furthest silent input. A state is pushed furthest by a lasting
# bias, so the rows against one, or else the slowest means, get the narrow gap.
_NARROW, _WIDE = 0.01, 0.1
# The exact check takes time in proportion to the leaves times the weights.
_WORK, _MOST_CUTS, _LEAST_CUTS = 2_000_000, 6000, 8
_ROUNDS = 300
# No limit is nearer to zero than this many deviations, so that the envelope has an inside.
_FLOOR = 1e-3
# Where the threshold has no bound, silent inputs are still sought up to this q.
_FAR_OUT = 1e4
_KEPT = 8
_surveys: dict[tuple[Policy, Box], "Survey"] = {}


@dataclass(frozen=True, eq=False)
class Survey:
    """What the search learnt about one network."""

    policy: Policy
    silent: SilentInputs
    proposal: Cover | None
    """Found in doubles. None if the threshold has no upper bound."""

    @cached_property
    def cover(self) -> Cover | None:
        """The proposal, as far as the exact check bears it out."""
        if self.proposal is None:
            return None
        cover = widened(self.policy, self.proposal)
        if cover == self.proposal:
            return cover
        ranges = (Range(-_up(-low), _up(high)) for low, high in cover.envelope.ranges)
        envelope = replace(cover.envelope, ranges=tuple(ranges))
        return replace(cover, cap=_up(cover.cap), envelope=envelope)


def survey(loop: Loop, budget: Budget) -> Survey:
    """The survey of the loop's policy, which is made once. Raises OutOfTime."""
    assert loop.policy
    needed = silent_readings(loop, loop.policy)
    readings = tuple(own.meet(_rounded(each)) for own, each in zip(loop.output_limits, needed))
    key = loop.policy, readings
    if key not in _surveys:
        with np.errstate(all="ignore"):
            _surveys[key] = _search(*key, budget)
        for stale in list(_surveys)[:-_KEPT]:
            del _surveys[stale]
    return _surveys[key]


def _rounded(allowed: Range) -> Range:
    size = max(-allowed.low, allowed.high)
    return Range(-_up(size), _up(size)) if 0 < size < 1e300 else FREE


def _search(policy: Policy, readings: Box, budget: Budget) -> Survey:
    budget.left()
    floats, S_inv, m = float_policy(policy), np.array(policy.S_inv, dtype=float), len(readings)
    top, shortest, root = outline(policy, readings)
    if root is None or top > 1e100:
        sizes = np.sqrt(_FAR_OUT * np.diag(np.linalg.inv(S_inv)))
        box = np.outer(np.tile(sizes, 2 + len(policy.betas)), [-1.0, 1.0])
        box[m : 2 * m] = readings
        return Survey(policy, SilentInputs(floats, S_inv, box), None)
    silent = SilentInputs(floats, S_inv, np.array(root, dtype=float))
    weights = sum(layer.weight.size for layer in floats.network.layers)
    most = min(max(_WORK // weights, _LEAST_CUTS), _MOST_CUTS)
    gaps = np.full(len(silent.rows), _WIDE)
    gaps[silent.axes if len(gaps) > silent.axes else -m :] = _NARROW
    gaps = np.array([*gaps, *gaps, _NARROW, 0.0])
    known = np.array([*[np.inf] * len(silent.directions), float(top), -shortest])
    floors = np.array([*[_FLOOR] * (len(gaps) - 1), -policy.max_window])

    def claims_of(boxes: Array) -> tuple[Array, Array]:
        claims, blame = judge(floats, S_inv, silent.directions, boxes)
        return np.minimum(claims, known), blame

    boxes = np.array([root], dtype=float)
    claims, blame = claims_of(boxes)
    splits: dict[int, tuple[int, float, int]] = {}
    leaves = np.zeros(1, dtype=int)
    for _ in range(_ROUNDS):
        budget.left()
        budget.report("covering the policy", len(splits), most)
        goals = np.maximum(silent.values, floors) * (1 + gaps)
        excess = ((claims[leaves] - goals) / np.abs(goals) / np.maximum(gaps, _NARROW)).max(axis=1)
        count = min(int((excess > 0).sum()), most - len(splits), max(most // 40, 1))
        if count <= 0:
            break
        chosen = leaves[np.argsort(-excess, kind="stable")[:count]]
        axes = np.argmax(blame[chosen], axis=1)
        halves = np.repeat(boxes[chosen], 2, axis=0)
        for i, (node, axis) in enumerate(zip(chosen.tolist(), axes.tolist())):
            low, high = boxes[node, axis].tolist()
            at = _cut(low, high, float(silent.scales[axis]))
            halves[2 * i, axis, 1] = halves[2 * i + 1, axis, 0] = at
            splits[node] = axis, at, len(boxes) + 2 * i
        leaves = np.append(np.setdiff1d(leaves, chosen), len(boxes) + np.arange(len(halves)))
        pairs = zip((boxes, claims, blame), (halves, *claims_of(halves)))
        boxes, claims, blame = (np.concatenate(pair) for pair in pairs)
        nearest = np.clip(0.0, halves[..., 0], halves[..., 1])
        middles = halves.mean(axis=2)
        middles = np.where(np.isfinite(middles), middles, nearest)
        silent.offer(np.vstack([middles, np.hstack([nearest[:, :m], middles[:, m:]])]))
        silent.climb()

    limits = np.maximum(claims[leaves].max(axis=0), floors)
    if not np.isfinite(limits).all():
        return Survey(policy, silent, None)
    tree, cuts = _flat(splits, np.asarray((claims <= limits).all(axis=1)))
    *levels, cap = (_up(limit * (1 + 1e-7)) for limit in limits[:-1])
    rows = np.delete(silent.rows, np.s_[m : 2 * m], axis=1).tolist()
    envelope = Envelope(
        policy.betas,
        tuple(tuple(map(decimal, row)) for row in rows),
        tuple(Range(-low, high) for high, low in zip(levels, levels[len(rows) :])),
    )
    return Survey(policy, silent, Cover(readings, cap, int(-limits[-1]), envelope, tree, cuts))


def _cut(low: float, high: float, scale: float) -> float:
    """A short decimal near the middle. An open range is cut further and further out."""
    if math.isinf(high - low):
        if low < 0 < high:
            return 0.0
        return float(f"{3 * low + 3 * scale if high == math.inf else 3 * high - 3 * scale:.3g}")
    digits = 2 - math.floor(math.log10(high - low)) if high > low else 17
    return min(max(round((low + high) / 2, digits), low), high)


def _flat(
    splits: dict[int, tuple[int, float, int]], settled: np.ndarray
) -> tuple[tuple[int, ...], tuple[Fraction, ...]]:
    """The tree in preorder, without the cuts that the final limits do not need."""
    tree, cuts, waiting = [], [], [0]
    while waiting:
        if settled[node := waiting.pop()] or node not in splits:
            tree.append(LEAF)
            continue
        axis, at, lower = splits[node]
        tree.append(axis)
        cuts.append(decimal(at))
        waiting += [lower + 1, lower]
    return tuple(tree), tuple(cuts)


def _up(value: Fraction | float) -> Fraction:
    """A positive number, rounded up to seven digits."""
    unit = Fraction(10) ** (math.floor(math.log10(value)) - 6)
    return math.ceil(Fraction(value) / unit) * unit
