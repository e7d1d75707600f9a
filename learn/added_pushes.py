"""Attacks that need no knowledge of the noise: a fixed push, added on top of it.

Each is scaled so that, with no noise, it just does the damage. A detector's best response is the
one that it sees least.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ..models import Cusum, Model, NoiseMode
from ..models.linalg import Array
from ..models.overrides import with_detectors
from ..models.simulation.arena import Arena, Spaces
from ..models.simulation.stepper import Flags
from ..models.simulation.variants import undisturbed
from ..models.stats.rates import Rate, rate_fields
from ..proofs.kernel.exact import NOTHING
from ..verify.exact_loop import exact_loop
from ..verify.questions.best_response import script_for
from ..verify.seeds.worst_case import push
from ..verify.synthesis.pushes import faces_that_matter, share_of
from .recordings import Recording, alarms, record, side_by_side, unwatched

_LENGTHS = (1.0, 0.7, 0.45, 0.25, 0.12, 0.05)
"""Shares of an episode. A slow push is smaller, and a quick one meets fewer chance alarms."""
_ENERGY = 9
"""The sum of q for which the matched shape is solved. Where nothing saturates, any will do."""
_MOST_FACES = 2
_MARGIN = 0.004
"""A push may pass the damage by this share."""
_OCTAVES, _LEVELS = 10, 11
"""A shape is tried at so many sizes, from 2^-10 to 2^10, and then twice between two of them."""
_SHORT = 0.9
"""Where no push leaves the safe set, the damage is this share of the most that one does."""
_LEAD = 100
"""The least number of honest steps before a push, in which a detector's memory fills."""


class Shape(NamedTuple):
    name: str
    actions: Array
    """[step][action]: what is added to each held sensor's residual, in standard deviations, and
    then each held actuator's injection."""


@dataclass(frozen=True, eq=False)
class AddedPush:
    """It ends at the step where, with no noise and from rest, it has done the damage."""

    shape: str
    actions: Array
    r: Array
    y: Array
    """What it adds to the residuals and the readings, [step][output]."""
    size: float
    """The root mean square of the Mahalanobis length of r."""

    @property
    def steps(self) -> int:
        return len(self.actions)

    def as_dict(self) -> dict[str, Any]:
        return {"shape": self.shape, "steps": self.steps, "size": self.size}


@dataclass(frozen=True, eq=False)
class AddedScore:
    """A detector against the pushes that it sees least: one for `caught`, and one for `tpr`."""

    caught: Rate
    """The share of episodes with an alarm before the push has done the damage."""
    chance: Rate
    """The same for those very episodes and steps with no push."""
    push: AddedPush
    reached: float
    """The median of how far out the state is when the push ends. 1 is the safe set's edge."""
    tpr: Rate
    tpr_push: AddedPush
    by_step: Array
    """[pushed, honest][step]: the share of episodes with an alarm so far."""

    def as_dict(self) -> dict[str, Any]:
        rates = rate_fields(caught=self.caught, chance=self.chance, tpr=self.tpr)
        pushes = {"push": self.push.as_dict(), "tpr_push": self.tpr_push.as_dict()}
        return rates | pushes | {"reached": self.reached}


class PushFamily:
    """The family of pushes on one loop. `common` are those that every detector faces."""

    def __init__(self, model: Model, steps: int) -> None:
        rest = (NOTHING,) * len(model.states)
        self._model = replace(undisturbed(model), initial=rest, initial_error=rest)
        self._steps, self._spaces = steps, Spaces.of(model, steps)
        self._symmetric = exact_loop(self._model).symmetric
        shapes = self._variants(list(self._plain_shapes()), both_ways=not self._symmetric)
        most = float(self._peaks(shapes, np.full((len(shapes), 1), _OCTAVES)).max(initial=0))
        self.goal = 1.0 if most > 1 else _SHORT * most
        """The damage, as a share of the limit."""
        self.common = self._scaled(shapes)

    def against(self, optimum: Array | None, learned: bool) -> list[AddedPush]:
        """With a detector's own best shape. A learned one may see one sign less than the other."""
        own = [] if optimum is None else [Shape("its own optimum", optimum)]
        shapes = self._variants(own, both_ways=learned)
        if learned and self._symmetric:
            shapes += [(Shape(each.shape, -each.actions), True) for each in self.common]
        return self.common + self._scaled(shapes)

    def _plain_shapes(self) -> Iterator[Shape]:
        """Single channels; the least energy in the residuals for the damage; and its average."""
        space, held = self._spaces.attacker, len(self._spaces.sensors)
        sizes = np.maximum(space.high, -space.low)
        for row in np.diag(np.where(np.arange(len(sizes)) < held, 1.0, sizes)):
            yield Shape("steady", np.tile(row, (self._steps, 1)))
        # With next to no bias, a CUSUM bounds the sum of q over the whole run.
        model = with_detectors(self._model, [Cusum(Fraction(_ENERGY), None, Fraction(1, 10**6))])
        loop = exact_loop(model)
        faces = faces_that_matter(loop)
        solved = [(f, found) for f in faces if (found := push(loop, f, self._steps))]
        solved.sort(key=lambda pair: -share_of(pair[0], pair[1].value))
        for face, found in solved[:_MOST_FACES]:
            if (run := found.run()) and (script := script_for(model, loop, run, face)):
                yield Shape("matched", script.actions)
                yield Shape("steady", np.tile(script.actions.mean(axis=0), (self._steps, 1)))

    def _variants(self, shapes: Sequence[Shape], both_ways: bool) -> list[tuple[Shape, bool]]:
        """Each at several lengths, and whether its actuators' part is scaled with the rest. That
        part may cost the attacker nothing, where a forged sensor hides it."""
        held, found = len(self._spaces.sensors), {}
        for name, whole in shapes:
            for length in {max(round(share * len(whole)), 1) for share in _LENGTHS}:
                for actions in [whole[-length:], -whole[-length:]][: 1 + both_ways]:
                    if not 0 < (size := np.abs(actions).max()) < np.inf:
                        continue
                    key = (np.round(actions / size, 3) + 0.0).tobytes()
                    found.setdefault((key, True), (Shape(name, actions), True))
                    if actions[:, :held].any() and actions[:, held:].any():
                        found.setdefault((key, False), (Shape(name, actions), False))
        return list(found.values())

    def _played(
        self, shapes: Sequence[tuple[Shape, bool]], powers: Array
    ) -> tuple[Array, Recording]:
        """Each shape times 2 to each of its powers [shape][level], with no noise."""
        space, held = self._spaces.attacker, len(self._spaces.sensors)
        scaled = np.array([[j < held or all_ for j in range(len(space.low))] for _, all_ in shapes])
        factors = np.where(scaled[:, None], 2.0 ** powers[..., None], 1.0)
        actions = side_by_side([each.actions for each, _ in shapes])[:, :, None] * factors
        actions = actions.reshape(len(actions), powers.size, -1)
        actions[..., held:] = actions[..., held:].clip(space.low[held:], space.high[held:])
        arena = unwatched(self._model, powers.size, np.random.default_rng(0), "none")
        return actions, record(arena, len(actions), actions)

    def _peaks(self, shapes: Sequence[tuple[Shape, bool]], powers: Array) -> Array:
        """How far out each gets while it lasts, [shape][level]."""
        return _furthest(self._played(shapes, powers)[1], shapes) if shapes else powers

    def _least_powers(self, shapes: Sequence[tuple[Shape, bool]]) -> Array:
        powers, span = np.full((len(shapes), 1), float(_OCTAVES)), 2.0 * _OCTAVES
        for _ in range(3):
            tried = powers - np.linspace(span, 0, _LEVELS)
            first = (self._peaks(shapes, tried) > self.goal).argmax(axis=1)
            powers, span = np.take_along_axis(tried, first[:, None], axis=1), span / (_LEVELS - 1)
        return powers

    def _scaled(self, shapes: Sequence[tuple[Shape, bool]]) -> list[AddedPush]:
        """Those that can do the damage, each at the least size that does."""
        if not shapes:
            return []
        # Where the loop is linear, the damage is in proportion to the size.
        peaks = np.maximum(self._peaks(shapes, np.zeros((len(shapes), 1))), 1e-300)
        powers = np.log2(np.maximum(self.goal * (1 + _MARGIN / 2) / peaks, 1e-300))
        actions, played = self._played(shapes, powers := powers.clip(-_OCTAVES, _OCTAVES))
        beyond = _furthest(played, shapes)[:, 0] - self.goal
        if missed := np.flatnonzero((beyond <= 0) | (beyond > _MARGIN * self.goal)).tolist():
            powers[missed] = self._least_powers([shapes[i] for i in missed])
            actions, played = self._played(shapes, powers)
        pushes = []
        for i, (shape, _) in enumerate(shapes):
            done = np.flatnonzero(played.excursion[1 : len(shape.actions) + 1, i] > self.goal)
            if len(done):
                own = slice(done[0] + 1), i
                r = played.r[own]
                size = float(np.sqrt(((r @ self._model.S_inv) * r).sum(axis=1).mean()))
                pushes.append(AddedPush(shape.name, actions[own], r, played.y[own], size))
        return [each for each in pushes if np.isfinite(each.size)]


def _furthest(played: Recording, shapes: Sequence[tuple[Shape, bool]]) -> Array:
    path = played.excursion.reshape(len(played.excursion), len(shapes), -1)
    lasts = np.arange(len(path))[:, None] <= [len(each.actions) for each, _ in shapes]
    return np.where(lasts[..., None] & ~np.isnan(path), path, 0.0).max(axis=0)


class Episodes:
    """Honest episodes, in which a push starts once the detectors' memories have filled."""

    def __init__(
        self, model: Model, rng: np.random.Generator, runs: int, steps: int, noise: NoiseMode
    ) -> None:
        self._model, self.runs = model, runs
        self._noise: NoiseMode = noise
        self._seed, self._lead = int(rng.integers(2**63)), max(steps, _LEAD)
        self._honest = record(self._arena(), self._lead + steps)
        self._pushed: dict[AddedPush, Recording] = {}

    def seen(self, defended: Model, pushes: Sequence[AddedPush]) -> Array:
        """Estimates of [caught, tpr][push], with each push's effect added to the same runs."""
        first, found = self._lead - self._memory(defended), np.zeros((2, len(pushes)))
        order = sorted(range(len(pushes)), key=lambda i: pushes[i].steps)
        # Pushes of about one length are judged together.
        for group in np.array_split(order, min(len(pushes), len(_LENGTHS))):
            some = [pushes[i] for i in group]
            end, signals = self._lead + some[-1].steps, []
            for name in "ry":
                effects = side_by_side([getattr(each, name) for each in some])
                effects = np.pad(effects, ((self._lead - first, 0), (0, 0), (0, 0)))
                both = getattr(self._honest, name)[first:end, None] + effects[:, :, None]
                signals.append(both.reshape(end - first, -1, both.shape[-1]))
            raised = alarms(defended, *signals)[self._lead - first :]
            raised = raised.reshape(len(raised), len(some), self.runs)
            for j, (i, each) in enumerate(zip(group, some)):
                own = raised[: each.steps, j]
                found[:, i] = own.any(axis=0).mean(), own.mean()
        return found

    def score(self, defended: Model, hidden: AddedPush, faint: AddedPush) -> AddedScore:
        """`caught` against the first push, and `tpr` against the second, in the true loop."""

        def raised(recording: Recording, steps: int) -> Flags:
            end = self._lead + steps
            return alarms(defended, recording.r[:end], recording.y[:end])[self._lead :]

        pushed, honest = (raised(each, hidden.steps) for each in (self._play(hidden), self._honest))
        steps = pushed if faint is hidden else raised(self._play(faint), faint.steps)
        return AddedScore(
            caught=Rate.of(pushed.max(axis=0)),
            chance=Rate.of(honest.max(axis=0)),
            push=hidden,
            reached=float(np.median(np.nan_to_num(self._play(hidden).excursion[-1]))),
            tpr=Rate.grouped(steps.sum(axis=0), faint.steps),
            tpr_push=faint,
            by_step=np.maximum.accumulate([pushed, honest], axis=1).mean(axis=2),
        )

    def _arena(self) -> Arena:
        """Each meets the same noise, the same outside signals and the same plants."""
        return unwatched(self._model, self.runs, np.random.default_rng(self._seed), self._noise)

    def _play(self, added: AddedPush) -> Recording:
        if added not in self._pushed:
            arena, end = self._arena(), self._lead + added.steps
            spaces = arena.spaces
            actions = np.repeat(added.actions[:, None], self.runs, axis=1)
            honest = self._honest.r[self._lead : end] / spaces.deviation
            actions[..., : len(spaces.sensors)] += honest[..., spaces.sensors]
            self._pushed[added] = record(arena, end, actions, self._lead)
        return self._pushed[added]

    def _memory(self, defended: Model) -> int:
        """As many of the honest steps as an estimate needs."""
        longest = max((each.correlation_time for each in defended.detectors), default=0)
        return self._lead if defended.policy else min(round(20 + longest), self._lead)
