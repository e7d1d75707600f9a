"""The programs of many rows and steps of one system, as a chain of like stages."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ....models.model import Array
from ....proofs.kernel.limits import pause
from ..float_system import FloatSystem
from ..settings import FAR_AWAY, MOST_DENSE_ROWS
from ..solver import Indices
from .chain import Normal, responses
from .cones import Boxes, Cone, Paraboloid, dot
from .interior import Part, maximise
from .layout import Layout
from .retiming import dead_times, retimed
from .riccati import Filter
from .stage import Stage
from .toeplitz import Toeplitz


class Questions(NamedTuple):
    """The most that each objective can be at its step. The latest steps come first."""

    objectives: Array
    """[state][question]."""
    steps: Indices
    phases: Indices
    """Questions in one phase have the same ranges."""
    ranges: Array
    """[low, high][signal][step][question]."""

    def take(self, which: Indices) -> "Questions":
        steps = self.steps[which]
        ranges = self.ranges[:, :, : steps[0], which]
        return Questions(self.objectives[:, which], steps, self.phases[which], ranges)


class Answers(NamedTuple):
    """Runs and multipliers, with a last axis for the questions, and zeros past each one's end."""

    origin: Array
    inputs: Array
    """[input][step]."""
    multipliers: Array
    """[signal][step]. Those that every gain has a rule for may be left at zero."""
    weights: Array
    """[detector][step]."""
    start: Array


class Programs:
    """Of the signals that only have a range, just those that are `kept` are held to it.

    `sizes` are the scales of the origin and of the inputs. `ruled` are the signals whose
    multipliers the backward pass works out for itself. It holds only arrays, so it can be sent to
    another process.
    """

    def __init__(
        self,
        floats: FloatSystem,
        sizes: tuple[Array, Array],
        kept: Collection[int],
        ruled: Collection[int],
    ) -> None:
        self._watched = len(floats.watched)
        fixed = np.vstack([floats.input_ranges, floats.origin_ranges, floats.limit_ranges])
        rules = all(detector.rule.symmetric for detector, _ in floats.detectors)
        self._symmetric = rules and np.array_equal(-fixed[:, 0], fixed[:, 1])
        signals = [i for i in range(floats.residuals, len(floats.watched)) if i in kept]
        lags, delays = dead_times(floats, [*range(floats.residuals), *signals]), {}
        memory = sum(detector.window + 8 for detector, _ in floats.detectors)
        self._stage = stage = Stage(
            floats.width + 2 * len(floats.watched) + memory + 3 + len(set(lags))
        )
        states, inputs = stage.states(floats.size), stage.nothing(len(floats.gaussian))
        effects = np.vstack([floats.update, floats.watched[: floats.residuals]])
        used = np.vstack([effects, floats.watched[signals]])[:, floats.size :].any(axis=0)
        for j in np.flatnonzero(~floats.gaussian):
            low, high = floats.input_ranges[j]
            inputs[j] = stage.ranged(low, high, sizes[1][j])
            delays[stage.boxes[-1].place] = lags[j]
        noisy, q = used & floats.gaussian, stage.nothing(1)[0]
        for lag in np.unique(lags[noisy]) if noisy.any() else [0]:
            own = noisy & (lags == lag)
            energy, inputs[own] = stage.energy(int(own.sum()), floats.kappa**2, shared=True)
            q, delays = q + energy, delays | dict.fromkeys(stage.energies[-1].places[1:], lag)
        noise = [place for each in stage.energies for place in each.places]
        both = np.vstack([states, inputs])
        stage.updates |= dict(enumerate(floats.update @ both))
        watched = floats.watched @ both
        self._signals: dict[int, int] = {}
        self._weights: list[tuple[Sequence[int], float]] = []
        for detector, own in floats.detectors:
            whitened, rows, factor = detector.staged(stage)
            residuals = np.linalg.solve(floats.whiten[own, own], whitened)
            self._signals |= enumerate(map(stage.zero, watched[own] - residuals), own.start)
            self._weights.append((rows, factor))
        self._ranged: dict[int, int] = {}
        for i, size in zip(signals, signal_scales(floats, sizes)[signals]):
            low, high = floats.signal_ranges[i]
            self._signals[i] = stage.within(watched[i], low, high, size)
            self._ranged[stage.slacks[self._signals[i]]] = i
        stage.eliminate([row for i, row in self._signals.items() if i in ruled])
        carried = [stage.updates[place] for place in stage.seen_states()]
        stage.set_apart(carried)
        self._budget, unseen_noise = None, []
        if stage.sees(carried)[noise].any():
            (spent,) = stage.states(1)
            stage.updates[int(spent.argmax())] = spent + q
            self._budget = stage.slacks[stage.at_most(spent + q, floats.kappa**2)]
        else:
            unseen_noise = stage.energies.pop(0).places[1:]

        self._opening = opening = Stage(len(floats.origin_ranges) + len(floats.limit_rows) + 1)
        origin = opening.nothing(len(floats.origin_ranges))
        for j in np.flatnonzero(floats.origin_ranges.any(axis=1)):
            low, high = floats.origin_ranges[j]
            origin[j] = opening.ranged(low, high, sizes[0][j])
        for row, (low, high) in zip(floats.limit_rows, floats.limit_ranges):
            opening.within(row @ origin, low, high, float(np.abs(row) @ sizes[0]) or 1.0)
        every, seen = list(stage.updates), stage.seen_states()
        starts = np.vstack([floats.start @ origin, opening.nothing(len(every) - floats.size)])
        opening.set_apart(carried := [starts[every.index(place)] for place in seen])
        self._blocks = (
            opening.block([], carried),
            stage.block(seen, [stage.updates[place] for place in seen])._replace(
                last_only=int(self._budget is not None)
            ),
        )
        self._delays = np.array([delays.get(place, 0) for place in stage.variables], dtype=np.intp)
        if self._delays.any():
            own = sum(place < floats.size for place in seen)
            self._blocks = retimed(*self._blocks, self._delays, own)
        forms = np.vstack([*stage.updates.values(), stage.reduced(inputs)])
        first, later = ([*s.variables, *(box.place for box in s.apart)] for s in (opening, stage))
        self._on_states, self._on_variables = forms[:, every], forms[:, later + unseen_noise]
        self._origin, self._start = origin[:, first], starts[:, first]

    def microseconds(self, steps: int) -> float:
        """As `Normal` has it, for the quicker kind."""
        return self._method(steps).microseconds(self._blocks[1], steps)

    def numbers(self, steps: int) -> int:
        return self._method(steps).numbers(self._blocks[1], steps)

    def _method(self, steps: int) -> type[Normal]:
        """Toeplitz's cost grows with the steps, and most of a batch is shorter than its longest."""
        block, usual = self._blocks[1], max(3 * steps // 4, 1)
        dense = Toeplitz.microseconds(block, usual) < Filter.microseconds(block, usual)
        return Toeplitz if dense and steps * block.rows <= MOST_DENSE_ROWS else Filter

    def symmetric(self, questions: Questions) -> bool:
        """Whether the negative of each run that these programs allow is one too."""
        low, high = questions.ranges[:, list(self._ranged.values())]
        return self._symmetric and np.array_equal(-low, high)

    def solve_once_each(self, questions: Questions, share: float) -> Answers:
        """As `solve`. Where the programs are symmetric, a row and its negative share one."""
        if not self.symmetric(questions):
            return self.solve(questions, share)
        objectives, count = questions.objectives, len(questions.steps)
        signs = np.sign(objectives[(objectives != 0).argmax(axis=0), np.arange(count)])
        keys = np.vstack([-questions.steps, questions.phases, objectives * signs + 0.0])
        _, firsts, places = np.unique(keys, axis=1, return_index=True, return_inverse=True)
        found, places = self.solve(questions.take(firsts), share), places.ravel()
        flips = signs * signs[firsts][places]
        flipped = Answers(*(each[..., places] * flips for each in found))
        return flipped._replace(weights=found.weights[..., places])

    def solve(self, questions: Questions, share: float) -> Answers:
        """To a gap of that share, where the method gets there."""
        layouts = Layout(np.ones_like(questions.steps)), Layout(questions.steps)
        stages, chain = (self._opening, self._stage), list(zip(self._blocks, layouts))
        boxes = [_boxes(stage, len(layout.owners)) for stage, layout in zip(stages, layouts)]
        self._narrow(*boxes[1][:2], questions, layouts[1])
        starts = [_start(*each) for each in zip(stages, layouts, boxes)]
        parts, sizes, missed = [], np.zeros(len(questions.steps)), np.zeros(len(questions.steps))
        aparts, constants = [], np.zeros(len(questions.steps))
        costs, seen = self._costs(questions, layouts), layouts[1].steps >= self._delays[:, None]
        self._put_off(costs[1], layouts[1], 1)
        felt = responses(chain, [starts[0], starts[1] * seen])
        for stage, (block, layout), (low, high, size), u, rows, cost in zip(
            stages, chain, boxes, starts, felt, costs
        ):
            count, places = len(low), stage.variables
            aparts.append(_best_apart(stage, layout, cost[len(u) :]))
            constants += layout.total(dot(cost[len(u) :], aparts[-1]))
            spans, cost = np.ones_like(u), cost[: len(u)]
            spans[:count] = np.where(np.isfinite(high - low), high - low, size)
            loose = 1 / (1e2 * size) ** 2
            for row, residual in zip(stage.rows, rows):
                if row in stage.slacks:
                    j = places.index(stage.slacks[row])
                    u[j] = _inside(residual, low[j], high[j], size[j])
                    residual -= u[j]
                    loose[j] *= 1e-20
            scales = np.abs(block.on_variables[: block.rows]) @ spans + 1e-300
            missed += layout.largest((np.abs(rows) / scales).max(axis=0, initial=0.0))
            cones: list[tuple[slice, Cone]] = [(slice(count), Boxes(u[:count], low, high, loose))]
            for energy in stage.energies:
                own = slice(count, count := count + len(energy.places))
                cones.append((own, Paraboloid(u[own])))
                spans[own] = np.sqrt(2 * u[own.start])
            sizes += layout.total(dot(np.abs(cost), spans))
            parts.append(Part(block.rows, layout, cones, u, cost))
        for own, cone in parts[1].cones:
            cone.seen = seen[own].astype(float) if self._delays[own].any() else None
        sizes = np.where(sizes > 0, sizes, 1e-9 * np.abs(constants) + 1e-50)
        longest = int(questions.steps[0])
        maximise(
            self._method(longest)(self._blocks, longest), parts, constants, sizes, missed, share
        )
        return self._read(parts, aparts, layouts[1])

    def _put_off(self, values: Array, layout: Layout, sign: int) -> None:
        """Move each variable's values, in place, later by its delay; with sign -1, back."""
        for j in np.flatnonzero(self._delays):
            values[j] = values[j, layout.earlier(sign * self._delays[j])]

    def _narrow(self, low: Array, high: Array, questions: Questions, layout: Layout) -> None:
        """Put in the ranges that differ from step to step."""
        for j, box in enumerate(self._stage.boxes):
            if box.place in self._ranged:
                low[j], high[j] = questions.ranges[:, self._ranged[box.place], layout.live]
            elif box.place == self._budget:
                high[j, layout.steps + 1 < layout.lengths[layout.owners]] = np.inf

    def _costs(self, questions: Questions, layouts: Sequence[Layout]) -> tuple[Array, Array]:
        """What each variable adds to the objective, directly and through the states."""
        rows, which = np.unique(questions.objectives, axis=1, return_inverse=True)
        which, count, layout = which.ravel(), len(self._start), layouts[1]
        views = np.zeros((questions.steps[0] + 1, rows.shape[1], count))
        views[0, :, : len(rows)] = rows.T
        for lag in range(len(views) - 1):
            pause()
            views[lag + 1] = views[lag] @ self._on_states[:count]
        lags = layout.lengths[layout.owners] - 1 - layout.steps
        steps = (views @ self._on_variables[:count])[lags, which[layout.owners]]
        return (views[questions.steps, which] @ self._start).T.copy(), steps.T.copy()

    def _read(self, parts: Sequence[Part], aparts: Sequence[Array], layout: Layout) -> Answers:
        origin, u = (np.vstack([part.found[0], apart]) for part, apart in zip(parts, aparts))
        start, y = (part.found[1] for part in parts)
        self._put_off(u, layout, -1)
        joint, x, count = self._on_variables @ u, self._start @ origin, len(self._start)
        for first, last in layout.spans:
            pause()
            joint[:, first:last] += self._on_states @ x[:, : last - first]
            x = joint[:count, first:last]
        duals = dict(zip(self._stage.rows, y))
        multipliers = np.zeros((self._watched, len(layout.owners)))
        for i, row in self._signals.items():
            multipliers[i] = duals.get(row, 0.0)
        weights = np.zeros((len(self._weights), len(layout.owners)))
        for own, (rows, factor) in zip(weights, self._weights):
            if rows:
                own[:] = factor * np.maximum(np.min([duals[row] for row in rows], axis=0), 0.0)
        inputs, multipliers, weights = map(layout.padded, (joint[count:], multipliers, weights))
        return Answers(self._origin @ origin, inputs, multipliers, weights, start)


def signal_scales(floats: FloatSystem, sizes: tuple[Array, Array]) -> Array:
    """A magnitude for each signal: its limit, or else what a step's inputs add to it."""
    limits = np.abs(floats.signal_ranges)
    limits = np.where(np.isfinite(limits), limits, 0.0).max(axis=1, initial=0.0)
    states = np.abs(floats.start) @ sizes[0] + np.abs(floats.update[:, floats.size :]) @ sizes[1]
    moved = np.abs(floats.watched) @ np.concatenate([states, sizes[1]])
    usable = (limits > 0) & (limits < FAR_AWAY * moved)
    return np.where(usable, limits, np.where(moved > 0, moved, 1.0))


def _boxes(stage: Stage, columns: int) -> tuple[Array, Array, Array]:
    """The low ends, the high ends and the sizes."""
    low, high, size = np.reshape([box[1:] for box in stage.boxes], (-1, 3)).T[..., None]
    return np.tile(low, columns), np.tile(high, columns), np.where(size > 0, size, 1.0)


def _start(stage: Stage, layout: Layout, boxes: tuple[Array, Array, Array]) -> Array:
    """A point inside the cones and near the run that stays at zero, with the slacks left out."""
    u, count = np.zeros((len(stage.variables), len(layout.owners))), len(stage.boxes)
    u[:count] = _inside(u[:count], *boxes)
    u[[stage.variables.index(place) for place in stage.slacks.values()]] = 0
    shares = layout.lengths[layout.owners] * sum(each.shared for each in stage.energies)
    for energy in stage.energies:
        u[count] = 0.5 / (shares if energy.shared else 1)
        count += len(energy.places)
    return u


def _best_apart(stage: Stage, layout: Layout, cost: Array) -> Array:
    """The boxes that no row sees go to their better end, and such noise along its cost."""
    low, high = np.reshape([box[1:3] for box in stage.apart], (-1, 2)).T[..., None]
    noise = cost[len(low) :]
    norms = np.sqrt(layout.total(dot(noise, noise))) + 1e-300
    return np.vstack([np.where(cost[: len(low)] > 0, high, low), noise / norms[layout.owners]])


def _inside(wanted: Array, low: Array, high: Array, size: Array) -> Array:
    inset = 0.1 * np.where(np.isfinite(high - low), high - low, size)
    return np.clip(wanted, low + inset, high - inset)
