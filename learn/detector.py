"""Training the adaptive detector, on runs with and without attack.

J_t pays only when the threshold crosses the statistic, so by itself it teaches the actor nothing
about views far from that edge. A second loss therefore treats the unclipped threshold as a score
for "no attack". Last, the threshold's bias is set from the measured false-alarm rate.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from torch import Tensor, nn

from ..models.adaptive import MAX_WINDOW, window_of
from ..models.linalg import Array
from ..models.network import Layer, Network
from ..models.simulation.arena import Arena
from ..verify.seeds.scripts import Script
from .ddpg import BATCH, VIEW_LIMIT, Agent, Shape, tensor
from .league import League, Rng, Trainer, padded
from .replay import Moment, transitions
from .rewards import detector_reward
from .settings import HEADROOM, RUNS

FALSE_ALARM_COST = 3.0
"""w2 / w1 in J_t."""
_GAIN = 8.0
"""Scales the actor's output, so that the threshold can cross its range in few updates."""
_SHARPNESS = 4.0
"""Divides that output to give the logit of the classifier's loss."""
_STUDIED = 3 * BATCH // 4
"""Rows of each batch that come from an audit's best responses, once there are any."""
_SMOOTHING = 15
"""The steps over which a best response is averaged."""
_DECAY = 2e-4
"""Weight decay, which keeps the policy simple where no episode has been."""


class Mix(NamedTuple):
    """What the attacks in training are like."""

    weakest: float = 0.15
    """The least factor on an attack."""
    longest: float = np.inf
    """The steps of an attack that are learnt from."""
    strongest: float = 1.0
    """The largest factor on an attack."""
    only: tuple[Script, ...] = ()
    """If there are any, every attack is one of these, from the first step."""


class Recording(NamedTuple):
    """Steps as the detector met them."""

    views: Array
    sums: np.ndarray
    shielded: np.ndarray
    """Whether the shield alarmed."""

    @staticmethod
    def of(arena: Arena) -> "Recording":
        shielded = arena.shield.alarm if arena.shield else np.zeros(arena.runs, dtype=bool)
        return Recording(arena.detector_view, arena.memory.sums.astype(np.float32), shielded)

    @staticmethod
    def joined(parts: "list[Recording]") -> "Recording":
        return Recording(*map(np.concatenate, zip(*parts)))


class DetectorTrainer(Trainer):
    role = "detector"
    warm_up = 100
    """The steps of an attack-free run that are not counted."""
    fewest_runs = 1
    """For a small sample of attack-free steps, which is quicker to get from more runs."""

    def __init__(self, league: League) -> None:
        rng = league.rng(1, 0)
        space = league.arena(1, rng).spaces.detector
        # The critic also sees each window's sum, and whether the run is under attack.
        shape = Shape(16, hints=MAX_WINDOW + 1, gain=_GAIN)
        super().__init__(league, Agent(space, shape, league.settings.learning_rate, rng))
        self.blind = np.zeros((0, len(space.view)))
        """Views far out at which an audit found no alarm."""
        self._lessons = np.zeros((0, 0), dtype=np.float32)
        """Steps of runs in which an audit's best responses were played, and of quiet ones."""

    def study(self, scripts: list[Script], rng: Rng) -> None:
        """Train on runs that face these best responses. From now on they fill most of each batch.

        They are as weak as an attack can be and still do its damage. Weakened further, and mixed
        in with the usual attacks, they would teach nothing. Each is smoothed, and played both ways:
        its jitter and its side only fit the last network, and would be learnt in place of its push.
        """
        if scripts:
            smooth = [uniform_filter1d(each.actions, _SMOOTHING, axis=0) for each in scripts]
            pairs = product(zip(scripts, smooth), (1, -1))
            only = tuple(replace(each, actions=sign * push) for (each, push), sign in pairs)
            mix = Mix(weakest=0.8, only=only)
            moments = self._play(self._arena(16 * RUNS, rng), rng, None, mix)
            self._lessons = transitions(moments, 0.0).seen.astype(np.float32)
        self.agent.slow_down(self.league.settings.learning_rate)
        self.agent.imitate(self._separation(rng), 20 * self.league.settings.updates)

    def prepare(self, rng: Rng) -> None:
        if self.league.scripts:
            moments = self._play(self._arena(8 * RUNS, rng), rng, None)
            self.agent.replay.add(transitions(moments, 0.0), seeds=True)
            self.agent.imitate(self._separation(rng), 4 * self.league.settings.updates)

    def cycle(self, rng: Rng, progress: float) -> None:
        arena, settings = self._arena(RUNS, rng), self.league.settings
        moments = self._play(arena, rng, self.league.opponent("attacker", rng))
        self.agent.replay.add(transitions(moments, 0.0))
        self.agent.slow_down(settings.learning_rate * (1 - 0.9 * progress))
        for _ in range(settings.updates):
            self.agent.update(rng, self._separation(rng))

    def assess(self, network: Network) -> tuple[Network, float, dict[str, float]]:
        network = self.calibrated(network, self._quiet)
        (seen, sums, shielded), attacked, counts = self._validation
        alarms, attacked = (_alarms(network, seen, sums) | shielded)[counts], attacked[counts]
        tpr, far = (
            float(alarms[where].mean()) if where.any() else 0.0 for where in (attacked, ~attacked)
        )
        return network, tpr, {"detector_tpr": tpr, "detector_far": far}

    def finished(self, network: Network) -> Network:
        """Calibrated on a large sample of its own."""
        return self.calibrated(network, self._attack_free(self.league.settings.calibration, 3))

    def calibrated(self, network: Network, quiet: Recording) -> Network:
        """With the bias at which the network and its shield together meet the target."""
        counts = ~quiet.shielded | quiet.shielded.all()
        views, sums = quiet.views[counts], quiet.sums[counts]
        *body, last = network.layers
        unclipped = Network([*body, Layer.of(last.weight, last.bias)])
        choices = np.concatenate([unclipped(part) for part in np.array_split(views, 20)])
        statistic = _statistic(choices, sums)
        # A step alarms until the threshold is raised by this much; past the top, it always does.
        needed = np.where(statistic >= last.high[0], np.inf, statistic - choices[:, 0])
        shift = np.quantile(needed, 1 - self._allowance(quiet.shielded), method="lower")
        bias = last.bias + np.array([min(shift, needed[np.isfinite(needed)].max()), 0])
        return Network([*body, replace(last, bias=bias.astype(np.float32).astype(float))])

    def _allowance(self, shielded: np.ndarray) -> float:
        """The share of alarms for the network, among the steps at which the shield is silent."""
        return HEADROOM * self.league.settings.target_far

    def _mix(self) -> Mix:
        return Mix()

    def _arena(self, runs: int, rng: Rng) -> Arena:
        """Where a batch of episodes is played."""
        return self.league.arena(runs, rng)

    def _seen(self, arena: Arena) -> Array:
        return self.agent.seen(arena.detector_view)

    @cached_property
    def _quiet(self) -> Recording:
        return self._attack_free(self.league.settings.calibration // 10, 2)

    def _attack_free(self, count: int, stream: int) -> Recording:
        """Once the running means have settled."""
        runs = max(count // 500, self.fewest_runs)
        arena, kept = self.league.arena(runs, self.league.rng(1, stream)), []
        for k in range(-self.warm_up, min(count // runs, 500)):
            arena.advance()
            if k >= 0:
                kept.append(Recording.of(arena))
        return Recording.joined(kept)

    @cached_property
    def _validation(self) -> tuple[Recording, np.ndarray, np.ndarray]:
        """The steps, which of them are attacked, and which count."""
        rng = self.league.rng(1, 1)
        arena, kept, flags = self._arena(400, rng), [], []
        opponents = _Opponents(self.league, arena, rng, self._mix(), None, scripted=False)
        for _ in range(self.league.settings.steps):
            flags.append((opponents.advance(), opponents.counts))
            kept.append(Recording.of(arena))
        attacked, counts = map(np.concatenate, zip(*flags))
        return Recording.joined(kept), attacked, counts

    def _play(
        self, arena: Arena, rng: Rng, attacker: Network | None, mix: Mix | None = None
    ) -> list[Moment]:
        agent, network, moments = self.agent, self.agent.network(), []
        opponents = _Opponents(self.league, arena, rng, mix or self._mix(), attacker)
        never = np.zeros(arena.runs, dtype=bool)
        for _ in range(self.league.settings.steps):
            attacked = opponents.advance()
            choice = agent.explore(
                network(arena.detector_view), rng.normal(0, 0.6, (arena.runs, 2))
            )
            reward = detector_reward(arena.judge(choice), attacked, w2=FALSE_ALARM_COST)
            sums = np.minimum(arena.memory.sums / agent.space.high[0], 2)
            seen = np.column_stack([self._seen(arena), sums, attacked])
            # Where the shield alarms, the choice changes nothing. One run is kept in any case.
            counts = opponents.counts & ~Recording.of(arena).shielded | (np.arange(arena.runs) == 0)
            moments.append(Moment(seen, agent.unit(choice), reward / 10, seen, never, counts))
        return moments

    def _sample(self, rng: Rng) -> Array:
        seen = self.agent.replay.sample(rng, BATCH).seen
        if len(self._lessons):
            seen[-_STUDIED:] = self._lessons[rng.integers(len(self._lessons), size=_STUDIED)]
        return seen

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
            seen = tensor(self._widened(self._sample(rng), rng))
            attacked, score = seen[:, -1], -agent.raw(seen)[:, 0] / _SHARPNESS
            weight = attacked + FALSE_ALARM_COST * (1 - attacked)
            error = nn.functional.binary_cross_entropy_with_logits(score, attacked, weight)
            return error + weight_decay(agent)

        return loss


def weight_decay(agent: Agent) -> Tensor | float:
    layers = (each for each in agent.actor if isinstance(each, nn.Linear))
    return _DECAY * sum(each.weight.square().sum() for each in layers)


class _Opponents:
    """Each run is left alone, or from some step on meets one of: a solver's attack, the learned
    attacker, or a steady push. Most attacks are weakened, and hidden under noise like the true one,
    so that the detector cannot know them by their tidiness."""

    def __init__(
        self,
        league: League,
        arena: Arena,
        rng: Rng,
        mix: Mix,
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
        self._strength = np.exp(rng.uniform(np.log(mix.weakest), np.log(mix.strongest), (runs, 1)))
        self._cover = (rng.random((runs, 1)) < 0.85) * sensors
        self._longest = mix.longest
        if mix.only:
            chosen = [mix.only[i] for i in rng.integers(len(mix.only), size=runs)]
            self._plans = padded(chosen, steps)
            self._onset[np.isfinite(self._onset)] = 0

    @property
    def counts(self) -> np.ndarray:
        """The runs whose last step is to be learnt from."""
        return self._arena.time <= self._onset + self._longest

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
