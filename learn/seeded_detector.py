"""Training an adaptive detector that starts from a bank of matched filters, and has it as a shield.

The shield bounds what a slow attack can do, but it is slow to notice a strong one. So the network
learns only from the steps at which the shield is silent, and spends the false alarms that are left
on noticing sooner. No proof rests on it, so it need not be wary of views that no run gives.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor, nn

from ..models.adaptive import MAX_WINDOW, seen_filters
from ..models.detectors.bank import joint_rate
from ..models.simulation.arena import FILTER_ALARM, Arena
from .ddpg import BATCH, VIEW_LIMIT, Agent, tensor
from .detector import FALSE_ALARM_COST, DetectorTrainer, Mix, weight_decay
from .league import League, Rng
from .replay import transitions
from .settings import HEADROOM, RUNS
from .shielding import EASING, is_nominal, settling

_SOFTNESS = 6.0
"""The statistic's excess over the threshold, divided by this, is the log-odds of an attack."""
_BEYOND = BATCH // 16
"""Rows of each batch that are moved to where the shield alarms, so that the network agrees."""


class SeededDetectorTrainer(DetectorTrainer):
    fewest_runs = 100

    def __init__(self, league: League) -> None:
        super().__init__(league)
        model, views = league.model, len(self.agent.space.view)
        self._filters = np.arange(views - len(seen_filters(league.shield)), views)
        self.warm_up = max(self.warm_up, settling(league.shield))
        # A reading tells of the residual's law only through loads or a mismatched plant. Elsewhere
        # it would only tell how the episodes were started.
        self._ignored = slice(len(model.outputs), 2 * len(model.outputs) * is_nominal(model))
        with torch.no_grad():
            self.agent.actor.get_parameter("0.weight")[:, self._ignored] = 0
        self.best = self.agent.network()

    def prepare(self, rng: Rng) -> None:
        """The actor imitates the bank at the thresholds that would take all the false alarms."""
        moments = self._play(self._arena(8 * RUNS, rng), rng, None)
        self.agent.replay.add(transitions(moments, 0.0), seeds=True)

        def loss(agent: Agent) -> Tensor:
            seen = self._sample(rng)
            spread = FILTER_ALARM / np.sqrt(1 + len(self._filters))
            seen[:, self._filters] = spread * rng.standard_normal((BATCH, len(self._filters)))
            alarm = (np.abs(seen[:, self._filters]) >= FILTER_ALARM / EASING).any(axis=1)
            raw = agent.raw(rows := tensor(seen))
            error = nn.functional.binary_cross_entropy_with_logits(
                self._log_odds(raw, rows), tensor(np.asarray(alarm))
            )
            return error + (raw[:, 1] + 0.9).square().mean()

        self.agent.imitate(loss, 4 * self.league.settings.updates)

    def _mix(self) -> Mix:
        """Strong attacks, while there is still time: the first half of what the solver's take."""
        lengths = [len(each.actions) for each in self.league.scripts]
        usual = np.median(lengths) if lengths else self.league.settings.steps / 3
        return Mix(weakest=0.7, longest=max(float(usual) / 2, 10), strongest=self._unrest)

    @cached_property
    def _unrest(self) -> float:
        """How far loads and a mismatched plant widen the residuals' tails. An attack that is small
        beside those would look calmer than no attack, and teach the wrong lesson."""
        if is_nominal(model := self.league.model):
            return 1.0
        sizes = np.abs(self.agent.seen(self._quiet.views)[:, : len(model.outputs)])
        return max(float(np.quantile(sizes, 0.99) / ndtri(0.995)), 1.0)

    def _arena(self, runs: int, rng: Rng) -> Arena:
        """Half of the runs have gone on for long enough that the filters are full."""
        arena = super()._arena(runs, rng)
        for _ in range(min(settling(self.league.shield), 3 * self.league.settings.steps)):
            arena.advance()
        arena.reset(np.arange(runs) % 4 >= 2)
        arena.time[:] = 0
        return arena

    @cached_property
    def _known_rate(self) -> float | None:
        """The shield's alarms come in long bursts, so its law gives their rate best."""
        model = self.league.model
        if is_nominal(model) and self.league.settings.noise == "gaussian":
            return joint_rate(self.league.shield, model.residues).value
        return None

    def _allowance(self, shielded: np.ndarray) -> float:
        taken = float(shielded.mean()) if self._known_rate is None else self._known_rate
        return max(HEADROOM * self.league.settings.target_far - taken, 0.0) / max(1 - taken, 1e-9)

    def _seen(self, arena: Arena) -> np.ndarray:
        seen = super()._seen(arena)
        seen[:, self._ignored] = 0
        return seen

    def _log_odds(self, raw: Tensor, seen: Tensor) -> Tensor:
        """From the detector's own rule, with the sums interpolated between whole windows. So the
        window has a gradient too: it grows where older residuals tell of an attack."""
        sums = seen[:, -1 - MAX_WINDOW : -1]
        window = (raw[:, 1:].clamp(-1, 1) + 1) / 2 * (MAX_WINDOW - 1)
        shares = (1 - (window - torch.arange(MAX_WINDOW)).abs()).relu()
        excess = (shares * sums).sum(dim=1) - (raw[:, 0] + 1) / 2
        return excess * float(self.agent.space.high[0]) / _SOFTNESS

    def _separation(self, rng: Rng) -> Callable[[Agent], Tensor]:
        def loss(agent: Agent) -> Tensor:
            seen = self._sample(rng)
            if len(self._filters):
                sizes = rng.uniform(1.2 * FILTER_ALARM, VIEW_LIMIT, _BEYOND)
                columns = rng.choice(self._filters, _BEYOND)
                seen[np.arange(_BEYOND), columns] = sizes * rng.choice([-1, 1], _BEYOND)
                seen[:_BEYOND, -1] = 1
            raw, attacked = agent.raw(rows := tensor(seen)), rows[:, -1]
            weight = attacked + FALSE_ALARM_COST * (1 - attacked)
            odds = self._log_odds(raw, rows)
            error = nn.functional.binary_cross_entropy_with_logits(odds, attacked, weight)
            # Past its clip the window would have no gradient to come back by.
            return error + (raw[:, 1].abs() - 0.95).relu().square().mean() + weight_decay(agent)

        return loss
