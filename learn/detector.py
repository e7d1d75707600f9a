"""Training the adaptive detector, on runs with and without attack.

J_t pays only when the threshold crosses the statistic, so by itself it teaches the actor nothing
about views far from that edge. A second loss therefore treats the unclipped threshold as a score
for "no attack". Last, the threshold's bias is set from the measured false-alarm rate.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from torch import Tensor, nn

from ..models.adaptive import MAX_WINDOW, window_of
from ..models.linalg import Array
from ..models.network import Layer, Network
from ..models.simulation.arena import Arena
from .ddpg import BATCH, VIEW_LIMIT, Agent, Shape, tensor
from .league import League, Rng, Trainer, padded
from .replay import Moment, transitions
from .rewards import detector_reward
from .settings import RUNS

FALSE_ALARM_COST = 3.0
"""w2 / w1 in J_t."""
HEADROOM = 0.92
"""The calibration aims this far under the target, so that a fresh measurement stays under it."""
_GAIN = 8.0
"""Scales the actor's output, so that the threshold can cross its range in few updates."""
_SHARPNESS = 4.0
"""Divides that output to give the logit of the classifier's loss."""
_DECAY = 2e-4
"""Weight decay, which keeps the policy simple where no episode has been."""


class DetectorTrainer(Trainer):
    role = "detector"

    def __init__(self, league: League) -> None:
        rng = league.rng(1, 0)
        space = league.arena(1, rng).spaces.detector
        # The critic also sees each window's sum, and whether the run is under attack.
        shape = Shape(16, hints=MAX_WINDOW + 1, gain=_GAIN)
        super().__init__(league, Agent(space, shape, league.settings.learning_rate, rng))
        self.blind = np.zeros((0, len(space.view)))
        """Views far out at which an audit found no alarm."""

    def prepare(self, rng: Rng) -> None:
        if self.league.scripts:
            moments = self._play(self.league.arena(8 * RUNS, rng), rng, None)
            self.agent.replay.add(transitions(moments, 0.0), seeds=True)
            self.agent.imitate(self._separation(rng), 4 * self.league.settings.updates)

    def cycle(self, rng: Rng, progress: float) -> None:
        arena, settings = self.league.arena(RUNS, rng), self.league.settings
        moments = self._play(arena, rng, self.league.opponent("attacker", rng))
        self.agent.replay.add(transitions(moments, 0.0))
        self.agent.slow_down(settings.learning_rate * (1 - 0.9 * progress))
        for _ in range(settings.updates):
            self.agent.update(rng, self._separation(rng))

    def assess(self, network: Network) -> tuple[Network, float, dict[str, float]]:
        network = self.calibrated(network, *self._quiet)
        seen, sums, attacked = self._validation
        alarms = _alarms(network, seen, sums)
        tpr, far = (
            float(alarms[where].mean()) if where.any() else 0.0 for where in (attacked, ~attacked)
        )
        return network, tpr, {"detector_tpr": tpr, "detector_far": far}

    def finished(self, network: Network) -> Network:
        """Calibrated on a large sample of its own."""
        return self.calibrated(network, *self._attack_free(self.league.settings.calibration, 3))

    def calibrated(self, network: Network, views: Array, sums: Array) -> Network:
        *body, last = network.layers
        unclipped = Network([*body, Layer.of(last.weight, last.bias)])
        choices = np.concatenate([unclipped(part) for part in np.array_split(views, 20)])
        statistic = _statistic(choices, sums)
        # A step alarms until the threshold is raised by this much; past the top, it always does.
        needed = np.where(statistic >= last.high[0], np.inf, statistic - choices[:, 0])
        shift = np.quantile(needed, 1 - HEADROOM * self.league.settings.target_far, method="lower")
        bias = last.bias + np.array([min(shift, needed[np.isfinite(needed)].max()), 0])
        return Network([*body, replace(last, bias=bias.astype(np.float32).astype(float))])

    @cached_property
    def _quiet(self) -> tuple[Array, Array]:
        return self._attack_free(self.league.settings.calibration // 10, 2)

    def _attack_free(self, count: int, stream: int) -> tuple[Array, Array]:
        """Views and window sums, once the running means have settled."""
        arena, kept = self.league.arena(count // 500, self.league.rng(1, stream)), []
        for k in range(600):
            arena.advance()
            if k >= 100:
                kept.append((arena.detector_view, arena.memory.sums.astype(np.float32)))
        views, sums = (np.concatenate(each) for each in zip(*kept))
        return views, sums

    @cached_property
    def _validation(self) -> tuple[Array, Array, np.ndarray]:
        rng = self.league.rng(1, 1)
        arena, kept = self.league.arena(400, rng), []
        opponents = _Opponents(self.league, arena, rng, None, scripted=False)
        for _ in range(self.league.settings.steps):
            attacked = opponents.advance()
            kept.append((arena.detector_view, arena.memory.sums, attacked))
        views, sums, attacked = (np.concatenate(each) for each in zip(*kept))
        return views, sums, attacked

    def _play(self, arena: Arena, rng: Rng, attacker: Network | None) -> list[Moment]:
        agent, network, moments = self.agent, self.agent.network(), []
        opponents = _Opponents(self.league, arena, rng, attacker)
        never = np.zeros(arena.runs, dtype=bool)
        for _ in range(self.league.settings.steps):
            attacked = opponents.advance()
            choice = agent.explore(
                network(arena.detector_view), rng.normal(0, 0.6, (arena.runs, 2))
            )
            reward = detector_reward(arena.judge(choice), attacked, w2=FALSE_ALARM_COST)
            sums = np.minimum(arena.memory.sums / agent.space.high[0], 2)
            seen = np.column_stack([agent.seen(arena.detector_view), sums, attacked])
            moments.append(Moment(seen, agent.unit(choice), reward / 10, seen, never))
        return moments

    def _widened(self, seen: Array, rng: Rng) -> Array:
        """The batch, with views that no episode gives but an attacker could aim for.

        Wild residuals and means count as attacks. With running means to go by, any reading is as
        good as another.
        """
        sensors, views, wild = (
            len(self.league.model.outputs),
            len(self.agent.space.view),
            BATCH // 5,
        )
        sizes = rng.choice([2.0, 3.0, 8.0], (wild, 1))
        seen[:wild, :views] = np.clip(
            sizes * rng.standard_normal((wild, views)), -VIEW_LIMIT, VIEW_LIMIT
        )
        if len(self.blind):
            found = self.agent.seen(self.blind[rng.integers(len(self.blind), size=wild // 2)])
            seen[: len(found), :views] = found + 0.2 * rng.standard_normal(found.shape)
        seen[:wild, -1] = 1
        if self.league.settings.betas:
            readings = rng.uniform(-1.3, 1.3, (BATCH // 2, sensors)).clip(-1, 1)
            seen[::2, sensors : 2 * sensors] = VIEW_LIMIT * readings
        return seen

    def _separation(self, rng: Rng) -> Callable[[Agent], Tensor]:
        def loss(agent: Agent) -> Tensor:
            seen = tensor(self._widened(agent.replay.sample(rng, BATCH).seen, rng))
            attacked, score = seen[:, -1], -agent.raw(seen)[:, 0] / _SHARPNESS
            weight = attacked + FALSE_ALARM_COST * (1 - attacked)
            error = nn.functional.binary_cross_entropy_with_logits(score, attacked, weight)
            layers = (each for each in agent.actor if isinstance(each, nn.Linear))
            return error + _DECAY * sum(each.weight.square().sum() for each in layers)

        return loss


class _Opponents:
    """Each run is left alone, or from some step on meets one of: a solver's attack, the learned
    attacker, or a steady push. Most attacks are weakened, and hidden under noise like the true one,
    so that the detector cannot know them by their tidiness."""

    def __init__(
        self,
        league: League,
        arena: Arena,
        rng: Rng,
        attacker: Network | None,
        scripted: bool = True,
    ) -> None:
        runs, steps, space = arena.runs, league.settings.steps, arena.spaces.attacker
        self._arena, self._rng, self._attacker = arena, rng, attacker
        self._onset = np.where(np.arange(runs) % 2, rng.integers(0, steps // 3 + 1, runs), np.inf)
        sensors = np.arange(len(space.low)) < len(arena.spaces.sensors)
        direction = rng.standard_normal((runs, len(sensors)))
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
        push = np.where(sensors, 1.5 * direction, np.where(direction > 0, space.high, space.low))
        self._plans = np.tile(push, (steps, 1, 1))
        kind = rng.random(runs)
        if scripted and league.scripts:
            chosen = [league.scripts[i] for i in rng.integers(len(league.scripts), size=runs)]
            self._plans = np.where((kind < 0.6)[:, None], padded(chosen, steps), self._plans)
        self._learned = (kind > 0.8)[:, None]
        self._strength = np.exp(rng.uniform(np.log(0.15), 0, (runs, 1)))
        self._cover = (rng.random((runs, 1)) < 0.85) * sensors

    def advance(self) -> np.ndarray:
        """Step the arena, and say which runs were attacked."""
        arena = self._arena
        attacked = arena.time >= self._onset
        since = np.where(attacked, arena.time - self._onset, 0).astype(int)
        action = self._plans[since, np.arange(arena.runs)]
        if self._attacker:
            action = np.where(self._learned, self._attacker(arena.attacker_view()), action)
        noise = self._cover * self._rng.standard_normal(action.shape)
        arena.advance(self._strength * action + noise, attacked)
        return attacked


def _statistic(choices: Array, sums: Array) -> Array:
    window = window_of(choices, MAX_WINDOW).astype(int)
    return sums[np.arange(len(sums)), window - 1]


def _alarms(network: Network, views: Array, sums: Array) -> np.ndarray:
    choices = network(views)
    return _statistic(choices, sums) >= choices[:, 0]
