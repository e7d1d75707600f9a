"""The self-test's vectors for the step function, recorded from the code that `monitor` runs."""

from typing import NamedTuple

import numpy as np

from ...models.adaptive import DetectorPolicy, Memory
from ...models.linalg import Array
from ...models.model import Model
from ...models.simulation.batch import weight
from ...models.simulation.interpreter import Box
from ...models.simulation.recorded import Alarms, Defender
from ...proofs.kernel.diagram import Signals, Within
from .emulation import Verdicts, emulate
from .excitation import excite, residual_factor
from .tables import Real

CAUSES = {"detector": 1, "limits": 2, "lost": 4}
"""The bits of the value that a step returns."""
TOLERANCES = {np.float64: 1e-8, np.float32: 1e-4}
"""The least that the self-test allows, as a share. Another compiler may round otherwise."""
LOOSEST = 1e-2
"""The most. Code that strays further fails its self-test."""

_QUIET, _LOUD = 24, 300
_GROWTH, _LOUDEST = 1.4, 1e5
_SEEDS = 5


class Vectors(NamedTuple):
    """A run from a reset, by step. y and u are physical values, and NaN where they are lost."""

    y: Array
    u: Array
    causes: np.ndarray
    verdicts: Verdicts
    tolerance: float

    @property
    def clear(self) -> bool:
        """Whether no error within the tolerance could change an alarm."""
        statistic, threshold = self.verdicts
        return bool((abs(statistic - threshold) > self.tolerance * self.verdicts.scale).all())


def record(model: Model, real: Real) -> Vectors:
    """Quiet steps, a lost reading and a lost input, residuals that grow until every test has
    alarmed, and a reading beyond its limits."""
    for seed in range(_SEEDS - 1):
        if (vectors := _recorded(model, real, seed)).clear:
            return vectors
    return _recorded(model, real, _SEEDS)


def _recorded(model: Model, real: Real, seed: int) -> Vectors:
    rng, G = np.random.default_rng(seed), residual_factor(model)
    growing = np.minimum(_GROWTH ** np.arange(_LOUD), _LOUDEST)
    sizes = np.concatenate([np.linspace(0.05, 0.5, _QUIET), growing])[:, None, None]
    white = rng.standard_normal((len(sizes), 1, G.shape[1]))
    white[_QUIET:] += rng.choice([-1, 1], G.shape[1])
    y, u = (each[:, 0] for each in excite(model, sizes * white @ G.T, rng, moves=0.1))
    y[_QUIET - 8, 0] = u[_QUIET - 5, :1] = y[_QUIET - 2] = u[_QUIET - 2] = np.nan
    y, u = y + model.offset("outputs"), u + model.offset("inputs")
    first = _monitored(model, y, u)[2].alarms.argmax(axis=0)
    steps = max(int(first.max(initial=0)), _QUIET) + 4
    y, u = y[:steps], u[:steps]
    limits = Box(model.output_limits)
    for ends, sign in ((limits.low, -1), (limits.high, 1)):
        beyond = ends + sign * (np.linalg.norm(G, axis=1) + abs(ends) / 100)
        y[-1] = np.where(abs(ends) < 1e15, beyond + model.offset("outputs"), y[-1])
    signals, causes, verdicts = _monitored(model, y, u)
    own = emulate(model, real, signals["y"][:, None], signals["u"][:, None])
    error = verdicts.errors(Verdicts(*(each[:, 0] for each in own))).max(initial=0)
    return Vectors(y, u, causes, verdicts, float(np.clip(30 * error, TOLERANCES[real], LOOSEST)))


def _monitored(model: Model, y: Array, u: Array) -> tuple[Signals[Array], np.ndarray, Verdicts]:
    y, u = y - model.offset("outputs"), u - model.offset("inputs")
    with np.errstate(over="ignore", invalid="ignore"):
        signals = Defender(model, logged=True).signals(y, u)
        alarms = Alarms(model)(signals, np.isnan(y))
        causes = np.sum([bit * alarms[cause] for cause, bit in CAUSES.items()], axis=0)
        return signals, causes, _verdicts(model, signals)


def _verdicts(model: Model, signals: Signals[Array]) -> Verdicts:
    tests = [test for test in model.diagram.tests if not isinstance(test.rule, Within)]
    statistic, threshold = np.zeros((2, len(signals["r"]), len(tests)))
    for i, (_, names, rule) in enumerate(tests):
        S_inv = weight(model, names[0], rule)
        if isinstance(rule, DetectorPolicy):
            memory = Memory(S_inv, (), rule.max_window, 1)
            for k, (r, choice) in enumerate(zip(*(signals[name] for name in names))):
                memory.add(r[None])
                _, (statistic[k, i],), (threshold[k, i],), _ = memory.judge(choice[None])
        else:
            statistic[:, i] = rule.over_blocks(S_inv)(signals[names[0]])
            threshold[:, i] = float(rule.threshold)
    return Verdicts(statistic, threshold)
