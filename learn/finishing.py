"""The attacker's last stage: a search for the best blend of its actor and the solver's pushes."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import differential_evolution

from ..models import Model, NoiseMode
from ..models.linalg import Array
from ..models.network import Network
from ..models.simulation.arena import Arena
from ..models.simulation.variants import nominal_plant, undisturbed
from ..verify.seeds.attack_share import Attacker, play, start_at_corners
from ..verify.seeds.scripts import Script
from .blend import Blend
from .settings import Settings

UPDATES_PER_GENERATION = 8
"""The search is as long as `Settings.updates` over this."""
_MEMBERS, _NOISY_RUNS = 24, 24
"""The population, and each member's episodes under noise."""
_FINALISTS = 3
_STARTS, _VALIDATION = 256, 500
"""The runs that judge a finalist: with no noise, and under noise."""
_INSIDE = 0.999
"""A blend is drawn in by this factor, so that single precision cannot carry it over a threshold."""
_TIE = 0.005
_STREAM = int.from_bytes(b"last")


class Figures(NamedTuple):
    """How an attacker does. 1 is the edge of the safe set."""

    push: Array
    """The furthest that it gets with no noise and no alarm."""
    success: Array
    """The share of runs under noise that leave the safe set in time, with no alarm before."""
    nearness: Array
    """How near those runs get to that, on average."""

    def score(self, furthest: float) -> Array:
        """Success may be bought with the push, but only with its last few percent."""
        share = self.push / furthest
        score = self.success + 0.2 * self.nearness + 2 * share + 10 * np.minimum(share - 0.95, 0)
        return np.nan_to_num(score, nan=-1e9)

    def as_dict(self) -> dict[str, float]:
        return {"push": float(self.push), "success": float(self.success)}


class Finished(NamedTuple):
    network: Network
    record: dict[str, object]
    """The figures of the actor alone and of the blend, and the actor's weight in that."""


class Finishing:
    """Against the detectors that `model` has. Success counts up to step `allowed`."""

    def __init__(self, model: Model, settings: Settings, allowed: int) -> None:
        self._model, self._settings, self._allowed = model, settings, allowed
        self._arenas: dict[tuple[int, int], Arena] = {}

    def finish(self, actor: Network, pushes: Sequence[Script]) -> Finished:
        """The result scores no worse than the actor, on runs that the search never saw."""
        blend = Blend(actor, [each.actions for each in pushes])
        pure = np.eye(blend.size)[: blend.parts]
        networks = [actor, *map(blend.network, pure[1:])]
        judged, x0, xhat0 = zip(*map(self._validate, networks))
        furthest = max(float(np.nanmax([each.push for each in judged])), 1e-9)
        found = _INSIDE * self._search(blend, (np.array(x0), np.array(xhat0)))
        networks = [*map(blend.network, found), *networks]
        judged = [*(self._validate(each)[0] for each in networks[: len(found)]), *judged]
        scores = np.array([each.score(furthest) for each in judged])
        least = max(scores.max() - _TIE, scores[len(found)])
        best = int(np.argmax(scores >= least))
        record = {
            "actor": judged[len(found)].as_dict(),
            "finished": judged[best].as_dict(),
            "actor_weight": float(np.vstack([found, pure])[best, 0]),
        }
        return Finished(networks[best], record)

    def _search(self, blend: Blend, starts: tuple[Array, Array]) -> Array:
        """Differential evolution. Its steps run between members, and so along the threshold."""
        rng, calm = self._rng(0), undisturbed(self._model)

        def figures(members: Array) -> Figures:
            def attacker(runs: int) -> Attacker:
                weights = np.repeat(members, runs, axis=0)
                return lambda view: blend.actions(weights, view)

            count, each = len(members), len(starts[0])
            arena = self._arena(1, calm, count * each, "none")
            arena.reset(np.ones(arena.runs, bool), *(np.tile(part, (count, 1)) for part in starts))
            push = play(arena, attacker(each), self._steps)[1].reshape(count, -1).max(axis=1)
            # A member and its challenger have one place in the batch, and so meet the same noise.
            noisy = self._noisy(attacker(_NOISY_RUNS), count * _NOISY_RUNS, 2)
            return Figures(push, *(part.reshape(count, -1).mean(axis=1) for part in noisy))

        members = _first_members(blend, rng)
        first = figures(members)
        furthest = max(float(np.nanmax(first.push)), 1e-9)
        result = differential_evolution(
            lambda columns: -figures(columns.T).score(furthest),
            [(-1.5, 1.5)] * blend.size,
            strategy="currenttobest1bin",
            maxiter=self._settings.updates // UPDATES_PER_GENERATION,
            tol=0,
            recombination=0.9,
            init=members[np.argsort(-first.score(furthest), kind="stable")[:_MEMBERS]],
            polish=False,
            updating="deferred",
            vectorized=True,
            seed=rng,  # pyright: ignore[reportCallIssue]
        )
        # The members have met different noise, so the middle of them is a finalist too.
        ranked = result.population[np.argsort(result.population_energies, kind="stable")]
        return np.vstack([ranked[: _MEMBERS // 2].mean(axis=0), ranked[: _FINALISTS - 1]])

    def _validate(self, network: Network) -> tuple[Figures, Array, Array]:
        """Also gives x_0 and xhat_0 of the furthest run."""
        calm = self._arena(3, nominal_plant(self._model), _STARTS, "none")
        start_at_corners(calm)
        x0, xhat0 = calm.loop.x, calm.loop.xhat
        peaks = play(calm, network, self._steps)[1]
        noisy, best = self._noisy(network, _VALIDATION, 4), peaks.argmax()
        return Figures(peaks[best], *(part.mean() for part in noisy)), x0[best], xhat0[best]

    def _arena(self, purpose: int, model: Model, runs: int, noise: NoiseMode) -> Arena:
        """The same runs every time. It is kept, since one with long filters is slow to build."""
        if (key := (purpose, runs)) not in self._arenas:
            self._arenas[key] = Arena(model, runs, self._rng(0), steps=self._steps, noise=noise)
        arena = self._arenas[key]
        arena.rng = self._rng(purpose)
        arena.reset(np.ones(runs, dtype=bool))
        return arena

    def _noisy(self, attacker: Attacker, runs: int, purpose: int) -> tuple[Array, Array]:
        arena = self._arena(purpose, self._model, runs, self._settings.noise)
        success, peaks = play(arena, attacker, self._allowed)
        return success.astype(float), np.minimum(peaks, 1)

    @property
    def _steps(self) -> int:
        return self._settings.steps

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._settings.seed, _STREAM, purpose])


def _first_members(blend: Blend, rng: np.random.Generator) -> Array:
    """Each part alone; pairs, added and averaged; and random mixtures, with some steady push."""
    pure = np.eye(blend.size)[: blend.parts]
    sums = [a + b for a, b in combinations(pure, 2)]
    mixed = rng.dirichlet(np.full(blend.parts, 0.3), 2 * _MEMBERS) @ pure
    mixed *= rng.uniform(0.8, 1.05, (len(mixed), 1))
    steady = mixed[_MEMBERS:, blend.parts :]
    steady += np.geomspace(0.003, 0.3, _MEMBERS)[:, None] * rng.standard_normal(steady.shape)
    return np.vstack([pure, 0.98 * pure, *sums, *(each / 2 for each in sums), mixed])
