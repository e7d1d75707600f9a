"""The recovery controller as a deep DDPG actor. Runs that began with one go on with it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from torch import Tensor

from ..models.linalg import Array, factor
from ..models.network import Network
from ..models.simulation.arena import Arena
from ..models.simulation.interpreter import Box
from ..models.simulation.supervisor import state_feedback, state_sizes, trusted_covariance
from ..models.simulation.variants import undisturbed
from .ddpg import BATCH, Agent, Shape, tensor
from .league import League, Rng, Trainer, padded
from .replay import Moment, transitions
from .rewards import DISCOUNTS, controller_reward
from .settings import RUNS

_TOO_LATE = 8.0
"""The charge for a run that is not back when the recovery's steps are over."""


class ControllerTrainer(Trainer):
    role = "controller"
    obstacle = warning = None
    """It looks for none."""

    def __init__(self, league: League) -> None:
        rng = league.rng(2, 0)
        arena = league.arena(1, rng, recovery=True)
        assert arena.supervisor
        # The critic also sees the true state, whether it has been back, who is in charge, and
        # the time.
        shape = Shape(16, hints=len(league.model.states) + 3)
        space = arena.spaces.controller
        agent = Agent(
            space._replace(view=space.view / 3), shape, league.settings.learning_rate, rng
        )
        super().__init__(league, agent)
        self._length = arena.supervisor.settings.length
        self._error = factor(trusted_covariance(league.model))
        self.failures = np.zeros((0, len(league.model.states)))
        """Starts from which an audit found it to fail."""

    def prepare(self, rng: Rng) -> None:
        """Start from the state feedback, which is already a fair way home."""
        agent, gain = self.agent, state_feedback(self.league.model)

        def loss(agent: Agent) -> Tensor:
            x = self._anywhere(rng, BATCH) * rng.random((BATCH, 1))
            wanted = tensor(agent.unit(x @ gain.T))
            return ((agent.raw(tensor(agent.seen(x))) - wanted) ** 2).mean()

        agent.imitate(loss, 4 * self.league.settings.updates)

    def cycle(self, rng: Rng, progress: float) -> None:
        agent, settings, network = self.agent, self.league.settings, self.agent.network()
        # Recovery is short, so one episode's steps hold several.
        runs = RUNS * max(1, settings.steps // self._length)
        spread = np.geomspace(0.03, 0.6, runs)[:, None]

        def act(view: Array) -> Array:
            return agent.explore(
                network(view), spread * rng.standard_normal((runs, network.outputs))
            )

        agent.replay.add(transitions(self._play(runs, rng, act)[0], DISCOUNTS[self.role], 2))
        agent.slow_down(settings.learning_rate * (1 - 0.9 * progress))
        for _ in range(settings.updates):
            agent.update(rng, act=progress > 0.02)

    def assess(self, network: Network) -> tuple[Network, float, dict[str, float]]:
        """The score is the share of runs that are back, over the steps and most at the last."""
        moments, back = self._play(3000, self.league.rng(2, 1), network)
        reward = float(np.sum([each.reward.mean() for each in moments]))
        return (
            network,
            float(back.mean() + 1.5 * back[-1].mean() + 0.01 * reward),
            {"controller_reward": reward},
        )

    def _play(
        self, runs: int, rng: Rng, act: Callable[[Array], Array]
    ) -> tuple[list[Moment], np.ndarray]:
        """Also gives, for each step, the runs that have been in the preferred region, safely."""
        agent, arena, moments = self.agent, self.league.arena(runs, rng, recovery=True), []
        assert arena.supervisor and arena.model.preferred
        region, safe = Box(arena.model.preferred), np.ones(runs, dtype=bool)
        back = [~safe]
        everyone, estimate = np.ones(runs, dtype=bool), self._starts(rng, runs)
        error = rng.standard_normal((runs, self._error.shape[1])) @ self._error.T
        arena.reset(everyone, estimate + error)
        arena.supervisor.take_over(everyone, estimate)
        supervisor = arena.supervisor

        def seen() -> Array:
            views = agent.seen(arena.controller_view()), agent.seen(arena.loop.x)
            return np.column_stack(
                [*views, back[-1], supervisor.recovering, arena.time / self._length]
            )

        for k in range(self._length):
            before, step = seen(), arena.advance(control=act(arena.controller_view()))
            supervisor.react(everyone)  # the attack goes on
            reward = controller_reward(arena, back[-1]) / 3
            back.append(back[-1] | ~region.excludes(arena.loop.x))
            safe &= ~arena.loop.unsafe()
            ended = everyone & (k + 1 == self._length)
            reward -= _TOO_LATE * (ended & ~back[-1])
            moments.append(Moment(before, agent.unit(step.u), reward, seen(), ended))
        return moments, np.array(back[1:]) & safe

    def _starts(self, rng: Rng, count: int) -> Array:
        starts, share = self._anywhere(rng, count), rng.random((count, 1))
        for pool, part in ((self._attacked_states, 0.6), (self.failures, 0.15)):
            if len(pool):
                starts = np.where(share < part, pool[rng.integers(len(pool), size=count)], starts)
        return starts

    def _anywhere(self, rng: Rng, count: int) -> Array:
        sizes, safe = state_sizes(self.league.model), Box(self.league.model.safe)
        return 0.7 * rng.uniform(safe.clip(-sizes), safe.clip(sizes), (count, len(sizes)))

    @cached_property
    def _attacked_states(self) -> Array:
        return attacked_states(self.league)


def attacked_states(league: League) -> Array:
    """Where the solver's attacks pass between the preferred region and the safe set's edge."""
    model, scripts = league.model, league.scripts
    if not scripts:
        return np.zeros((0, len(model.states)))
    assert model.preferred
    arena = Arena(undisturbed(model), len(scripts), league.rng(2, 2), noise="none")
    starts = (np.array([getattr(each, key) for each in scripts]) for key in ("x0", "xhat0"))
    arena.reset(np.ones(len(scripts), dtype=bool), *starts)
    states = []
    for action in padded(scripts, max(len(each.actions) for each in scripts)):
        arena.advance(action)
        between = Box(model.preferred).excludes(arena.loop.x) & (arena.excursion() < 0.75)
        states.append(arena.loop.x[between])
    return np.concatenate(states)
