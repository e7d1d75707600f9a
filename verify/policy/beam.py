"""The search for a hard push that the true network lets through.

The cone program of the relaxed loop gives the start, the noise and the actuators' injections. Its
costates price each state by what it can still add to the push. A beam of runs then picks residuals
step by step, and keeps the silent runs that are worth most.
"""

from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...models.adaptive import Flags, Memory
from ...models.linalg import Array
from ...proofs.gates.system import GatedSystem
from ...proofs.kernel.exact import Range
from ...proofs.kernel.loop import Face, Loop
from ...proofs.kernel.replay import Run
from ...proofs.kernel.rules import ChiSquaredRule, Rule
from ..conic.attacks import run_along
from ..conic.float_system import FloatSystem
from ..conic.gates import value
from ..detectors import no_alarm_set
from ..engine import Budget
from ..exact_loop import float_policy
from ..seeds.worst_case import Push, push
from .silent import deviations

_WIDTH = 120
"""Runs kept at each step. The time goes in proportion."""
_CELLS = (0.03, 0.15, 0.6)
"""Grids on the memory, in standard deviations. A fine one keeps the best, a coarse one variety."""
_MARGIN = 1e-5
"""Every alarm is kept this far off, so that rounding cannot raise it."""
_TRIES = 30
"""Random residuals for each run and step, which find what the aimed ones miss."""
_MOST_POINTS = 24
"""Silent points to aim at. Each adds several options to every run."""
_AIMS, _FEWEST_AIMS = 1200, 24
"""Aimed options in a step for the whole beam, which bounds its cost, and at least for each run."""
_WATCHED = Range(Fraction(-(10**100)), Fraction(10**100))
"""A range that never binds, but makes the system give a form for each reading."""


class Found(NamedTuple):
    """A run that is silent in doubles."""

    values: Array
    """The face's row . x at each step."""
    run: Run


class _Runs(NamedTuple):
    """The first index is the run."""

    point: Array
    """The system's state and inputs."""
    means: Array
    sums: Array
    energies: Array
    """[run][detector][window - 1]: as `sums`, of each detector's own q."""
    states: Array
    """What else the detectors remember, end to end."""

    def take(self, runs: np.ndarray) -> "_Runs":
        return _Runs(*(each[runs] for each in self))


class Beam:
    """`guide` is the loop without its policy, and `points` are inputs at which that is silent."""

    def __init__(self, loop: Loop, guide: Loop, points: Array, budget: Budget) -> None:
        assert loop.policy
        self._loop, self._guide, self._budget = loop, guide, budget
        self._policy, self._points = float_policy(loop.policy), points[-_MOST_POINTS:]
        self._S_inv = np.array(loop.policy.S_inv, dtype=float)
        self._scales = deviations(self._S_inv, self._policy.betas)
        watched = replace(
            guide,
            output_limits=(_WATCHED,) * len(loop.outputs),
            detector=guide.detector or ChiSquaredRule(loop.policy.S_inv, Fraction(1), 1),
        )
        watching = FloatSystem(GatedSystem(watched))
        self._tested = watching.watched[: watching.residuals]
        # The guide has other rules than the loop, but on the same signals.
        sources = (test.signals for test in watched.diagram.tests if isinstance(test.rule, Rule))
        places = {source: rows for (source,), (_, rows) in zip(sources, watching.detectors)}
        tests = (test for test in loop.diagram.tests if isinstance(test.rule, Rule))
        self._detectors = [(no_alarm_set(rule), places[source]) for _, (source,), rule in tests]
        self._residual = places["r"]
        filters = [places[f"tested{i}"] for i, test in enumerate(loop.bank) if test.A]
        self._filters = filters[: loop.policy.filters]
        self._longest = max([self._policy.max_window, *(d.window for d, _ in self._detectors)])
        self._readings = np.zeros((len(loop.outputs), watching.width))
        for signal, form in zip(watching.system.signals, watching.watched):
            if signal.role == "reading":
                self._readings[signal.channel] = form

    def push(self, face: Face, step: int, level: float = -np.inf) -> Found | None:
        """A push of up to `step` steps; none if even the relaxed loop stays within `level`."""
        self._budget.left()
        if (relaxed := push(self._guide, face, step)) is None or relaxed.value <= level:
            return None
        return self._along(relaxed, face)

    def _along(self, relaxed: Push, face: Face) -> Found:
        floats, solution = relaxed.floats, relaxed.solution
        origin = np.clip(solution.origin, *floats.origin_ranges.T)
        origin, path = self._search(relaxed, origin, floats.objective(face.row))
        states = np.vstack([origin @ floats.start.T, path @ floats.update.T])
        run = run_along(floats, origin, path, solution.ranges[: len(path)])
        return Found(states @ floats.objective(face.row), run)

    def _at_rest(self, floats: FloatSystem) -> _Runs:
        """One run that remembers nothing."""
        m, start = len(self._S_inv), np.zeros((1, floats.width))
        means = np.zeros((1, len(self._policy.betas), m))
        energies = np.zeros((1, len(self._detectors), self._longest))
        width = max(m, sum(len(detector.S_inv) for detector, _ in self._detectors))
        return _Runs(start, means, np.zeros((1, self._longest)), energies, np.zeros((1, width)))

    def _search(self, relaxed: Push, origin: Array, objective: Array) -> tuple[Array, Array]:
        """The best origin, and its path [step][s, d]. That ends early if every run alarms."""
        floats, solution, rng = relaxed.floats, relaxed.solution, np.random.default_rng(0)
        size = floats.size
        held = list(enumerate(floats.system.inputs, size))
        columns = [j for j, each in held if each.role == "residual"]
        sensors = [each.channel for _, each in held if each.role == "residual"]
        runs = self._at_rest(floats)
        states, history = (origin @ floats.start.T)[None], []
        for k, prices in enumerate(solution.costates):
            self._budget.left()
            point = np.tile(solution.path[k], (len(states), 1))
            point[:, :size] = states
            options = self._options(floats, runs._replace(point=point), columns, sensors, rng)
            parents = np.repeat(np.arange(len(point)), options.shape[1])
            runs = runs._replace(point=point).take(parents)
            runs.point[:, columns] = options.reshape(len(parents), -1)
            make_feasible(floats, runs.point, solution.ranges[k], dict(zip(sensors, columns)))
            runs, views, silent = self._step(floats, runs, solution.ranges[k])
            states = runs.point @ floats.update.T
            last = k == len(solution.costates) - 1
            worth = states @ (objective if last else prices)
            order = np.flatnonzero(silent & np.isfinite(worth))
            if not len(order):
                break
            order = order[np.argsort(-worth[order], kind="stable")]
            kept = self._deployable(runs, views, order[self._varied(runs.take(order), rng)])
            if not len(kept):
                break
            runs, states = runs.take(kept), states[kept]
            history.append((runs.point, parents[kept]))
        path, best = [], 0
        for points, parents in reversed(history):
            path.append(points[best])
            best = parents[best]
        return origin, np.array(path[::-1]).reshape(-1, floats.width)

    def _options(
        self,
        floats: FloatSystem,
        runs: _Runs,
        columns: list[int],
        sensors: list[int],
        rng: np.random.Generator,
    ) -> Array:
        """[run][option][held sensor]: the program's residual, none, those that give an input the
        value that it has at a silent point, and random ones around these."""
        count, m, betas = len(runs.point), len(self._S_inv), np.array(self._policy.betas)[:, None]
        planned = runs.point[:, None, columns]
        points = self._points.reshape(-1, 2 + len(betas), m)
        expected = runs.point @ (self._readings - self._tested[self._residual]).T
        aimed = np.concatenate(
            [
                np.broadcast_to(points[:, :1], (count, len(points), 1, m)),
                points[:, 1:2] - expected[:, None, None],
                (points[:, 2:] - (1 - betas) * runs.means[:, None]) / betas,
            ],
            axis=2,
        ).reshape(count, -1, m)[..., sensors]
        shape = (count, _TRIES, len(sensors))
        means = runs.means[:, -1:, sensors] if len(betas) else 0 * planned
        centres = np.concatenate([planned, means, 0 * planned], axis=1)[:, np.arange(_TRIES) % 3]
        spreads = 10 ** rng.uniform(-1.5, 0.6, (count, _TRIES, 1)) * self._scales[sensors]
        around = centres + spreads * rng.standard_normal(shape)
        shrunk = planned * rng.random((count, 4, 1))
        # A wide beam aims at only some of the points in each step.
        some = rng.permutation(aimed.shape[1])[: max(_AIMS // count, _FEWEST_AIMS)]
        return np.concatenate([planned, 0 * planned, shrunk, around, aimed[:, some]], axis=1)

    def _step(self, floats: FloatSystem, runs: _Runs, ranges: Array) -> tuple[_Runs, Array, Flags]:
        """The runs after this step, the network's inputs, and which runs are silent."""
        signals, tested = runs.point @ floats.watched.T, runs.point @ self._tested.T
        memory = Memory(self._S_inv, self._policy.betas, self._longest, 0)
        memory.means, memory.sums = runs.means, runs.sums
        views = memory.observe(tested[:, self._residual], runs.point @ self._readings.T)
        views = np.hstack([views, *(tested[:, rows] for rows in self._filters)])
        slack = (
            1e-12 * np.abs(runs.point) @ np.abs(floats.watched).T * (np.ptp(ranges, axis=1) == 0)
        )
        silent = ((signals >= ranges[:, 0] - slack) & (signals <= ranges[:, 1] + slack)).all(axis=1)
        energies, states, end = runs.energies.copy(), runs.states.copy(), 0
        for i, (detector, rows) in enumerate(self._detectors):
            own = slice(end, end := end + len(detector.S_inv))
            after = detector.advance(energies[:, i], states[:, own], tested[:, rows])
            energies[:, i], states[:, own], statistic = after
            silent &= statistic < detector.threshold * (1 - _MARGIN)
        runs = _Runs(runs.point, memory.means, memory.sums, energies, states)
        silent[silent] = self._passes(runs.sums[silent], self._policy.network(views[silent]))
        return runs, views, silent

    def _passes(self, sums: Array, choices: Array) -> Flags:
        memory = Memory(self._S_inv, (), self._policy.max_window, 0)
        memory.sums = sums[:, : self._policy.max_window] * (1 + _MARGIN) + _MARGIN**2
        return ~memory.judge(choices + _MARGIN * (np.arange(choices.shape[1]) == 1)).alarm

    def _deployable(self, runs: _Runs, views: Array, kept: np.ndarray) -> np.ndarray:
        """Those that are silent in the network's own precision too; or all, if none is."""
        both = self._passes(runs.sums[kept], self._policy.network(views[kept], deployed=True))
        return kept[both] if both.any() else kept

    def _varied(self, runs: _Runs, rng: np.random.Generator) -> np.ndarray:
        """From runs in order of worth, the best of each kind of memory, on a fine grid and on a
        coarse one. The best runs alone often head for the same alarm."""
        m = len(self._S_inv)
        means = runs.means.reshape(len(runs.sums), -1) / self._scales[m:]
        recent = np.sqrt(runs.sums[:, [self._longest // 2, -1]])
        memory, kept = np.hstack([means, recent / 4, runs.states]), []
        for cell in _CELLS:
            cells = np.floor(memory / cell + rng.random(memory.shape[1]))
            _, firsts = np.unique(cells @ rng.random(memory.shape[1]), return_index=True)
            kept.append(np.sort(firsts)[: _WIDTH // len(_CELLS)])
        return np.unique(np.concatenate(kept))


def make_feasible(
    floats: FloatSystem, points: Array, ranges: Array, columns: dict[int, int]
) -> None:
    """Move each residual as its injection's range demands, and apply the gates."""
    loop = floats.system.loop
    timed = {
        f"{kind}{i}": each.channel
        for kind, limits in (("duration", loop.durations), ("rate", loop.rates))
        for i, each in enumerate(limits)
        if each.input == "sensor_attack"
    }
    for _ in range(2 if floats.system.gates else 1):
        for gate in floats.system.gates:
            points[:, floats.size + gate.input] = value(gate, points @ floats.watched[gate.signal])
        for signal, form, (low, high) in zip(floats.system.signals, floats.watched, ranges):
            sensor = signal.channel if signal.role == "injection" else timed.get(signal.role, -1)
            if sensor in columns:
                inset, wanted = _MARGIN * min(high - low, _MARGIN), points @ form
                allowed = np.clip(wanted, low + inset, high - inset)
                points[:, columns[sensor]] += allowed - wanted
    for gate in floats.system.gates:
        points[:, floats.size + gate.input] = value(gate, points @ floats.watched[gate.signal])
