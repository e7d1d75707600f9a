"""Training the attacker: against the model's fixed detector, and against the learned ones."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..models.linalg import Array
from ..models.network import Network
from ..models.runs import TrainedRun
from ..models.simulation.arena import Arena
from ..verify.engine import Progress
from .attack_trials import training_deadline
from .ddpg import BATCH, Agent, Penalty, Shape, tensor
from .finishing import UPDATES_PER_GENERATION, Finishing
from .league import League, Rng, Trainer, padded
from .pushes import pushes_against, pushes_through
from .replay import Moment, transitions
from .rewards import DISCOUNTS, attacker_reward
from .settings import RUNS
from .shielding import matched_horizon

_VALIDATION = 400
"""Episodes that score an attacker: a success rate then has a standard error of 2.5% at most."""
_EASED = 0.96
"""A solver's attack rides the threshold, so an imitation of it needs a margin."""


class AttackerTrainer(Trainer):
    role = "attacker"

    def __init__(self, league: League) -> None:
        rng = league.rng(0, 0)
        space = league.arena(1, rng).spaces.attacker
        super().__init__(league, Agent(space, Shape(32), league.settings.learning_rate, rng))
        self._demonstrations = np.zeros((0, len(space.view) + len(space.low)), dtype=np.float32)

    def prepare(self, rng: Rng) -> None:
        """Every script goes into the replay buffer. The actor imitates the quickest ones, on one
        face only, since the average of attacks on opposite faces is no attack."""
        if not (scripts := self.league.scripts):
            return
        chosen = scripts * 8
        arena = self.league.arena(len(chosen), rng)
        own = np.arange(len(chosen)) < 2 * len(scripts)  # the rest start anywhere
        starts = np.array([s.x0 for s in chosen]), np.array([s.xhat0 for s in chosen])
        arena.reset(own, *starts)
        lengths = np.array([len(each.actions) for each in chosen])
        actions = padded(chosen, self.league.settings.steps)
        moments = self._play(arena, lambda k, _: actions[k], restart=False)
        self.agent.replay.add(transitions(moments, DISCOUNTS[self.role]), seeds=True)
        aimed = np.array(
            [(s.face, s.crosses) == (scripts[0].face, scripts[0].crosses) for s in chosen]
        )
        aimed &= lengths <= max(1.15 * lengths[0], np.quantile(lengths[aimed], 0.2))
        # An honest sensor's noise ends a script that uses all of the threshold, so the lessons
        # also come from runs with no noise, a little inside the threshold.
        calm = self.league.arena(len(chosen), rng)
        calm.noise = "none"
        calm.reset(own, *starts)
        moments += self._play(calm, lambda k, _: _EASED * actions[k], restart=False)
        rows = (np.hstack([m.seen, m.action])[aimed & m.counts] for m in moments)
        self._demonstrations = np.concatenate(list(rows)).astype(np.float32)
        self.agent.imitate(self._imitation(rng, 1.0), 15 * self.league.settings.updates)
        for _ in range(2 * self.league.settings.updates):
            self.agent.update(rng, act=False)

    def cycle(self, rng: Rng, progress: float) -> None:
        agent, settings, network = self.agent, self.league.settings, self.agent.network()
        shape = (RUNS, len(agent.space.low))
        # Staying just under a threshold needs fine noise, and finding a drift a lasting one.
        spread = np.geomspace(0.01, 0.3, RUNS)[:, None]
        offset = spread * rng.standard_normal(shape)

        def act(_: int, view: Array) -> Array:
            return agent.explore(network(view), offset + spread * rng.standard_normal(shape) / 2)

        moments = self._play(
            self.league.arena(RUNS, rng), act, self.league.opponent("detector", rng)
        )
        agent.replay.add(transitions(moments, DISCOUNTS[self.role]))
        agent.slow_down(settings.learning_rate * (0.3 - 0.25 * progress))
        weight = 20 * max(0.0, 1 - 2 * progress)
        penalty = self._imitation(rng, weight) if len(self._demonstrations) and weight else None
        # With seeds, the time is better spent on the last stage.
        for _ in range(
            -(-settings.updates // 2) if len(self._demonstrations) else settings.updates
        ):
            agent.update(rng, penalty)

    def assess(self, network: Network) -> tuple[Network, float, dict[str, float]]:
        steps = self.league.settings.steps
        when, peak = self.trial(network, steps)
        quickness = (when <= steps) * (1 - 0.7 * np.minimum(when, steps) / steps)
        score = float(
            np.mean(quickness + 0.5 * np.minimum(peak, 1) + 0.02 * np.log(np.maximum(peak, 1)))
        )
        score += 0.5 * min(float(self.trial(network, steps, noisy=False)[1].max()), 1.0)
        return (
            network,
            score,
            {"attack_success": float(np.mean(when <= steps)), "attacker_reward": score},
        )

    def trial(self, network: Network, steps: int, noisy: bool = True) -> tuple[Array, Array]:
        """Against the fixed detector: the step of each run's success or inf, and how far it got."""
        arena = self.league.arena(_VALIDATION, self.league.rng(0, 1))
        arena.noise = arena.noise if noisy else "none"
        when, peak = np.full(arena.runs, np.inf), np.zeros(arena.runs)
        going = np.ones(arena.runs, dtype=bool)
        for k in range(steps):
            arena.advance(network(arena.attacker_view()))
            going &= ~arena.judge().alarm
            peak = np.where(going, np.maximum(peak, arena.excursion()), peak)
            when[going & arena.loop.unsafe() & np.isinf(when)] = k + 1
        return when, peak

    def state(self) -> dict[str, np.ndarray]:
        return super().state() | {"lessons": self._demonstrations}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        super().restore(arrays)
        self._demonstrations = arrays["lessons"]

    def _play(
        self,
        arena: Arena,
        act: Callable[[int, Array], Array],
        detector: Network | None = None,
        restart: bool = True,
    ) -> list[Moment]:
        """A quarter of the runs face `detector`. One that ends starts again or stops counting."""
        agent, moments = self.agent, []
        adaptive, counts = np.arange(arena.runs) % 4 == 3, np.ones(arena.runs, dtype=bool)
        for k in range(self.league.settings.steps):
            view = arena.attacker_view()
            action = act(k, view)
            arena.advance(action)
            verdict = arena.judge(detector and detector(arena.detector_view), adaptive)
            reward, ended = attacker_reward(arena, verdict, np.arange(arena.runs) % 3 == 0)
            later = agent.seen(arena.attacker_view())
            moments.append(
                Moment(agent.seen(view), agent.unit(action), reward / 10, later, ended, counts)
            )
            if restart and ended.any():
                arena.reset(ended)
            counts = counts & (restart | ~ended)
        return moments

    def _imitation(self, rng: Rng, weight: float) -> Penalty:
        def loss(agent: Agent) -> Tensor:
            rows = tensor(self._demonstrations[rng.integers(len(self._demonstrations), size=BATCH)])
            return weight * ((agent.raw(rows) - rows[:, len(agent.space.view) :]) ** 2).mean()

        return loss


def with_finished_attackers(run: TrainedRun, league: League, progress: Progress) -> TrainedRun:
    """The run with its actor finished twice: as the attacker, against the model's own detectors,
    and as the responder, against the learned one. Without seeds, the actor stays as it is."""
    settings, steps = league.settings, league.settings.steps
    seeds = [each.as_dict() for each in league.scripts if each.engine != "policy"]
    if not settings.seeds or settings.updates < UPDATES_PER_GENERATION:
        return replace(run, attack_record={"seed_attacks": seeds})
    progress("finishing the attacker", 0, 2)
    allowed = training_deadline(run.model, steps)
    pushes = pushes_against(run.model, steps, allowed)
    attacker = Finishing(run.model, settings, allowed).finish(run.attacker, pushes)
    progress("finishing the attacker", 1, 2)
    # The audit ends at the model's horizon, and a longer push may be idle until then.
    last = min(steps, matched_horizon(run.model, settings))
    finishing = Finishing(run.defended, replace(settings, steps=last), last)
    responder = finishing.finish(run.attacker, pushes_through(run, last))
    stages = {"attacker": attacker.record, "responder": responder.record}
    record = {"seed_attacks": seeds, "finishing": stages}
    return replace(
        run, attacker=attacker.network, responder=responder.network, attack_record=record
    )
