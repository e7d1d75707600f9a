"""Training the recovery controller, from the plain gain, on the guard that the model has.

The stages are a search over LQR weights, DDPG on J_c, and gradient descent through the known plant.
Each starts from the best controller so far, and the plain gain stays unless one does better.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..models.linalg import Array, spectral_radius
from ..models.network import Network
from ..models.simulation.supervisor import state_feedback, state_sizes
from .controller import attacked_states
from .ddpg import tensor
from .gain_actor import GainAgent, gain_at_origin
from .league import League, Rng, Trainer
from .obstacles import Obstacle, recovery_obstacle, remedy
from .recoveries import Failovers, Record, Takeovers, recoveries_of
from .rehearsal import Gauge, Outcome, Rehearsal, single
from .replay import Moment, transitions
from .rewards import DISCOUNTS, recovery_reward
from .settings import RUNS
from .shielding import matched_horizon
from .tuned_gain import TRIES, tuned_gain

STAGES = ("gain", "tuned gain", "DDPG", "gradient", "direct search")
_SCHEDULES = {
    Failovers: {"DDPG": 1 / 4, "gradient": 1.0},
    Takeovers: {"DDPG": 1 / 4, "gradient": 1 / 2, "direct search": 1.0},
}
"""Where each stage ends, as a share of the training. The supervisor's switching has no gradient."""
_DDPG_RATE = 0.1
"""Of the learning rate. The actor starts out good, and the critic does not."""
_DESCENTS = 10
"""A descent through a whole recovery stands for this many of DDPG's updates."""
_GENERATION = 33
"""And a generation of the direct search, for this many."""
_POPULATION = 20
_BATCH = 250
_EPISODES = 40
"""For validation, for each of the settings' `updates`."""
_FEWER, _SOONER = 0.95, 0.99
"""The aim, as shares of the plain gain's failures and of its steps, as fresh runs differ."""
_CHANCE = 1.15
"""On the real guard's fewer runs, this many times the plain gain's failures may be chance."""
_VARIED = 0.3
"""The weight of the varied episodes in the score, where that of the attacked ones is 1."""
_SHORTFALL = 30.0
"""The charge for each share of the runs that the plain gain saves, and a candidate does not."""
_HOPELESS = 0.01
"""If the plain gain returns in a smaller share of the runs, training says so first."""
_ROOM = 0.85
"""Past this share of the safe set, an excursion is charged for."""


class RefinedControllerTrainer(Trainer):
    role = "controller"
    agent: GainAgent

    def __init__(self, league: League) -> None:
        model, settings = league.model, league.settings
        # The critic also sees the true state, whether it has been back, and the time.
        hints = len(model.states) + 2
        super().__init__(league, GainAgent(model, hints, settings.learning_rate, league.rng(2, 0)))
        horizon = matched_horizon(model, settings)
        self.recoveries = recoveries_of(model, settings.noise, league.shield, horizon)
        self.failures = np.zeros((0, len(model.states)))
        """Starts from which an audit found it to fail."""
        self._stage = self._best_stage = 0
        self._validation = _EPISODES * min(settings.updates, 100)

    @cached_property
    def obstacle(self) -> Obstacle | None:
        """If there is one, training ends with the tuned gain."""
        return recovery_obstacle(self.recoveries)

    @property
    def warning(self) -> str | None:
        """What to say before training. Where no obstacle is certain, the plain gain is the sign."""
        if self.obstacle:
            return str(self.obstacle)
        if (share := self._plain[0].returned.mean()) >= _HOPELESS:
            return None
        return (
            f"recovery may be impossible: the plain gain returns within {self.recoveries.length} "
            f"steps in {share:.0%} of attacked runs. {remedy(self.recoveries)}."
        )

    def prepare(self, rng: Rng) -> None:
        self.review()
        model, tries = self.league.model, min(TRIES, self.league.settings.updates)
        runs = self._validation // 4
        rehearsal = Rehearsal(model, [self.recoveries.attacked(self.best, rng, runs)])
        self.agent.adopt(self.agent.linear(tuned_gain(model, rehearsal, tries)))
        self._stage = STAGES.index("tuned gain")

    def cycle(self, rng: Rng, progress: float) -> None:
        if self.obstacle:
            return
        schedule = _SCHEDULES[type(self.recoveries)]
        start = max((end for end in schedule.values() if end <= progress), default=0.0)
        name, end = next(each for each in schedule.items() if each[1] > progress)
        name = "gradient" if len(self.failures) else name  # it alone starts from those
        if (stage := STAGES.index(name)) != self._stage:
            self.agent.adopt(self.best)
            self._stage = stage
        if isinstance(self.recoveries, Takeovers):
            self.recoveries.pools = [self._attacked_states, self.failures]
        steps = {"DDPG": self._reinforce, "gradient": self._descend, "direct search": self._search}
        steps[name](rng, (progress - start) / (end - start))

    def review(self) -> dict[str, float]:
        before = self.score
        figures = super().review()
        self._best_stage = self._stage if self.score > before else self._best_stage
        stages = {"controller_stage": self._stage, "controller_kept": self._best_stage}
        return figures | {key: STAGES[each] for key, each in stages.items()}  # pyright: ignore[reportReturnType]

    def assess(self, network: Network) -> tuple[Network, float, dict[str, float]]:
        model, records = self.league.model, self._validated(network)
        outcomes = [self._outcome(each) for each in records]
        rehearsal, plain = self._hard_cases
        cost = _cost(rehearsal.outcomes(lambda view: network(view.T).T), plain)
        cost += _cost(outcomes, self._plain, _CHANCE, np.inf)
        radii = (
            spectral_radius(model.A + model.B @ gain)
            for gain in (gain_at_origin(network), state_feedback(model))
        )
        stable = next(radii) <= max(next(radii), 1.0) + 1e-6
        reward = np.nan_to_num(sum(each.reward.mean() for each in self._moments(records[0])))
        figures = {
            "controller_reward": float(reward),
            "controller_returned": float(outcomes[0].returned.mean()),
            "controller_steps": float(outcomes[0].steps.mean()),
        }
        return network, -cost if stable or not self._stage else -np.inf, figures

    def state(self) -> dict[str, np.ndarray]:
        return super().state() | {"stages": np.array([self._stage, self._best_stage])}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        super().restore(arrays)
        self._stage, self._best_stage = arrays["stages"].tolist()

    @cached_property
    def _attacked_states(self) -> np.ndarray:
        return attacked_states(self.league)

    @cached_property
    def _plain(self) -> list[Outcome]:
        records = self._validated(self.agent.linear(state_feedback(self.league.model)))
        return [self._outcome(each) for each in records]

    def _outcome(self, record: Record) -> Outcome:
        return Outcome.played(record, self.recoveries.region)

    def _validated(self, network: Network) -> tuple[Record, Record]:
        """The same episodes every time."""
        recoveries, rng, runs = self.recoveries, self.league.rng(2, 1), self._validation
        if isinstance(recoveries, Takeovers):
            recoveries.pools = []
        return recoveries.attacked(network, rng, runs), recoveries.varied(network, rng, runs // 4)

    def _reinforce(self, rng: Rng, progress: float) -> None:
        agent, settings, recoveries = self.agent, self.league.settings, self.recoveries
        # Recovery is short, so one episode's steps hold several.
        runs = RUNS * max(1, settings.steps // recoveries.length)
        spread = np.geomspace(0.03, 0.6, runs)[:, None] * (agent.space.high - agent.space.low) / 2
        for play in (recoveries.attacked, recoveries.varied):
            dither = spread * rng.standard_normal((recoveries.length, *spread.shape))
            moments = self._moments(play(agent.network(), rng, runs, dither))
            agent.replay.add(transitions(moments, DISCOUNTS[self.role], 2))
        agent.slow_down(_DDPG_RATE * settings.learning_rate)
        for _ in range(settings.updates):
            agent.update(rng, act=progress > 0.2)

    def _moments(self, record: Record) -> list[Moment]:
        agent, model, (x, view, u, *_) = self.agent, self.league.model, record
        back = np.logical_or.accumulate(~self.recoveries.region.excludes(x))
        unsafe = ~Gauge.safe(model).holds(x.mT)
        clock = np.broadcast_to(np.linspace(0, 1, len(x))[:, None], back.shape)
        seen = np.nan_to_num(
            np.dstack([agent.seen(np.vstack([view, view[-1:]])), agent.seen(x), back, clock])
        )
        rewards = recovery_reward(model, state_sizes(model), x[1:], unsafe[1:], back[:-1]) / 3
        rewards = np.nan_to_num(rewards, nan=-2.0)
        return [
            Moment(
                seen[k], np.nan_to_num(agent.unit(u[k])), rewards[k], seen[k + 1], clock[k + 1] == 1
            )
            for k in range(len(u))
        ]

    def _descend(self, rng: Rng, progress: float) -> None:
        agent, settings, recoveries = self.agent, self.league.settings, self.recoveries
        network, runs = agent.network(), min(_BATCH, self._validation)
        records = [play(network, rng, runs) for play in (recoveries.attacked, recoveries.varied)]
        rehearsal = Rehearsal(self.league.model, records, tensor)

        def loss(_: object) -> Tensor:
            x = torch.stack(rehearsal.states(agent.policy()))
            return _smooth_cost(rehearsal, x, softness=0.15 - 0.1 * progress).mean()

        agent.slow_down(2 * settings.learning_rate * (1 - 0.9 * progress))
        agent.descend(loss, -(-settings.updates // _DESCENTS))

    @cached_property
    def _hard_cases(self) -> tuple[Rehearsal, list[Outcome]]:
        """Failures are rare, so this has many episodes, thinned of those that end well. Also gives
        how the plain gain does on them."""
        recoveries, rng, model = self.recoveries, self.league.rng(2, 3), self.league.model
        gain, records = state_feedback(model), []
        if isinstance(recoveries, Takeovers):
            recoveries.pools = []
        for play, share in ((recoveries.attacked, 4), (recoveries.varied, 1)):
            record = play(self.agent.linear(gain), rng, share * self._validation)
            astray = recoveries.region.excludes(record.x[-1])
            records.append(record.thinned(astray, rng, share * self._validation // 12))
        rehearsal = Rehearsal(model, records)
        return rehearsal, rehearsal.outcomes(single(gain).dot)

    def _search(self, rng: Rng, progress: float) -> None:
        """An elitist evolution strategy on the cost itself. Saturation leaves wide plateaus, so it
        tries steps of many sizes at once, and the weighted mean of the best quarter."""
        agent, (rehearsal, plain) = self.agent, self._hard_cases
        ranks = np.log(_POPULATION // 4 + 0.5) - np.log(np.arange(_POPULATION // 4) + 1)
        sizes = (
            np.geomspace(0.02, 0.8, _POPULATION // 2)[:, None]
            * agent.free
            / np.sqrt(agent.free.sum())
        )

        def cost(values: Array) -> float:
            return _cost(rehearsal.outcomes(agent.policy(values)), plain)

        best = agent.values
        for _ in range(self.league.settings.updates // _GENERATION):
            steps = sizes * (0.5 + np.abs(best)) * rng.standard_normal(sizes.shape)
            tried = np.array(sorted([*(best + steps), *(best - steps)], key=cost))[: len(ranks)]
            best = min((ranks @ tried / ranks.sum(), tried[0], best), key=cost)
        agent.values = best


def _cost(
    outcomes: list[Outcome], plain: list[Outcome], fewer: float = _FEWER, sooner: float = _SOONER
) -> float:
    """Of the attacked episodes and the varied ones, with charges for not beating the plain gain."""
    attacked, varied = (
        own.cost + _SHORTFALL * np.maximum(own.failures - share * other.failures, 0).sum()
        for own, other, share in zip(outcomes, plain, (fewer, _CHANCE))
    )
    slower = max(0.0, outcomes[0].delay - sooner * plain[0].delay)
    return float(attacked + _VARIED * varied + _SHORTFALL / 3 * slower)


def _smooth_cost(rehearsal: Rehearsal, x: Tensor, softness: float) -> Tensor:
    """For each run, much like `Outcome.cost`, with margins to the safe set and the deadline."""
    depth, early = rehearsal.region(x).amax(1).clamp(min=0), 2 * len(x) // 3
    nearest = depth.cummin(0).values
    away = torch.sigmoid((nearest - 1) / softness) + 0.3 * (nearest - 1).relu().log1p()
    unsafe = (rehearsal.safe(x[1:]).amax((0, 1)) - _ROOM).relu().log1p()
    unsettled = depth[early:].square().log1p().mean(0)
    return away.mean(0) + away[early] + away[-1] + 4 * unsafe + 0.2 * unsettled
