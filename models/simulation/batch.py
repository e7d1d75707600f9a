"""A batch of runs of the block diagram: its states, and what its tests remember."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...proofs.kernel.diagram import Test, Within
from ..adaptive import DetectorPolicy, Flags, Judgement, Memory
from ..linalg import Array, solve_definite, symmetric
from ..model import Model
from .interpreter import Box, Schedule, initial_states, matrix, upstream
from .variants import without_networks

Override = tuple[Flags, Array]
"""The runs in which another command replaces the controller's, and that command."""


class Batch:
    """`start` has some of the states, each [run][entry]. Without `plant`, the plant's states are
    left out, and each step is given y."""

    def __init__(self, model: Model, start: Mapping[str, Array], *, plant: bool = True) -> None:
        diagram, runs = model.diagram, len(next(iter(start.values())))
        self._diagram, self._deployed = diagram, model.deployed
        kept = {name: s for name, s in diagram.states.items() if plant or s.block != "plant"}
        self._next = {name: state.next for name, state in kept.items()}
        first = initial_states(diagram, start)
        self.states: dict[str, Array] = {
            name: np.array(np.broadcast_to(first[name], (runs, state.size)), dtype=float)
            for name, state in kept.items()
        }
        self._resting = {
            name: Box(ranges).clip(np.zeros((runs, len(ranges))))  # pyright: ignore[reportArgumentType]
            for name, ranges in diagram.inputs.items()
        }
        self.monitor = Monitor(model, diagram.tests, runs)
        self._held = [name for name, state in kept.items() if state.block == "controller"]
        tested = [name for test in diagram.tests for name in test.signals]
        self._whole_step = ("u", "r", *self._next.values(), *tested)
        self._schedules: dict[tuple[str, ...], tuple[Schedule, bool]] = {}

    def signals(
        self, given: Mapping[str, Array], wanted: tuple[str, ...], override: Override | None = None
    ) -> dict[str, Array]:
        """The wanted signals of the present step, and those on the way to them. An input that is
        not given is the point of its range nearest zero."""
        values = {**self._resting, **self.states, **given}
        schedule, commanded = self._schedule(wanted)
        if override is not None and commanded:
            own = self._schedule(("command",))[0](values)["command"]
            values["command"] = np.where(override[0][:, None], override[1], own)
        return schedule(values)

    def advance(
        self, given: Mapping[str, Array], override: Override | None = None
    ) -> tuple[dict[str, Array], Judgement]:
        """Go on to the next step. Gives this one's signals, and the verdict on it.

        A controller that is overridden keeps its states, so that it does not wind up.
        """
        signals, before = self.signals(given, self._whole_step, override), self.states
        self.states = {name: signals[after] for name, after in self._next.items()}
        if override is not None:
            for name in self._held:
                self.states[name] = np.where(override[0][:, None], before[name], self.states[name])
        return signals, self.monitor.judge(signals)

    def redo(self, before: dict[str, Array], given: Mapping[str, Array]) -> dict[str, Array]:
        """Take the last step again from the states `before` it, with signals that no test reads
        changed. Gives its signals."""
        self.states = before
        signals = self.signals(given, self._whole_step)
        self.states = {name: signals[after] for name, after in self._next.items()}
        return signals

    def reset(self, runs: Flags, start: Mapping[str, Array]) -> None:
        first = initial_states(self._diagram, start)
        self.states = {
            name: np.where(runs[:, None], first[name], value) for name, value in self.states.items()
        }
        self.monitor.reset(runs)

    def _schedule(self, wanted: tuple[str, ...]) -> tuple[Schedule, bool]:
        """Also gives whether the wanted signals depend on the command."""
        if wanted not in self._schedules:
            schedule = Schedule(self._diagram, wanted, deployed=self._deployed)
            self._schedules[wanted] = schedule, "command" in upstream(self._diagram, (), wanted)
        return self._schedules[wanted]


class Monitor:
    """Runs tests side by side. The alarm is that of any of them. The statistic, the threshold and
    the window are the first policy's, or else the first detector's: of its tests, the one with
    the largest statistic."""

    def __init__(self, model: Model, tests: Sequence[Test], runs: int) -> None:
        self._limits, policies, detectors = [], [], []
        for _, names, rule in tests:
            if isinstance(rule, Within):
                self._limits.append((names[0], Box(rule.ranges)))
            elif isinstance(rule, DetectorPolicy):
                policies.append((names, Memory(weight(model, names[0]), (), rule.max_window, runs)))
            else:
                memory = rule.stepper(weight(model, names[0], rule), runs)
                settings = float(rule.threshold), float(getattr(rule, "window", 1))
                detectors.append((names[0], memory, *(np.full(runs, each) for each in settings)))
        self._policies, self._detectors, self._runs = policies, detectors, runs
        self._first = 1 if policies or len(detectors) < 2 else len(detector_tests(model)[0])
        self.verdicts: list[Judgement] = []
        """On the last step: each policy's, and then each detector's test's."""

    def judge(self, signals: Mapping[str, Array]) -> Judgement:
        self.verdicts = verdicts = []
        for (residual, choice), memory in self._policies:
            memory.add(signals[residual])
            verdicts.append(memory.judge(signals[choice]))
        for residual, memory, threshold, window in self._detectors:
            statistic = memory.step(signals[residual])
            verdicts.append(Judgement(~(statistic < threshold), statistic, threshold, window))
        alarm, *rest = verdicts[0] if verdicts else self._silence()
        for verdict in verdicts[1 : self._first]:
            larger = verdict.statistic > rest[0]
            rest = [np.where(larger, *pair) for pair in zip(verdict[1:], rest)]
        for verdict in verdicts[1:]:
            alarm = alarm | verdict.alarm
        for name, box in self._limits:
            alarm = alarm | box.excludes(signals[name])
        return Judgement(alarm, *rest)

    def reset(self, runs: Flags) -> None:
        for _, memory, *_ in (*self._policies, *self._detectors):
            memory.reset(runs)

    def _silence(self) -> Judgement:
        zeros = np.zeros(self._runs)
        return Judgement(zeros > 0, zeros, zeros + np.inf, zeros + 1)


def detector_tests(model: Model) -> list[list[Test]]:
    """The diagram's tests, by detector. Tests in a row that apply one kind of rule, each to another
    single sensor, are one detector's: that is what a table with lists by sensor becomes."""
    tests = [test for test in model.diagram.tests if test.name == "detector"]
    whole = len(tests) - len(model.bank)
    groups, kind, seen = [[test] for test in tests[:whole]], None, set[int]()
    for test, (rule, D, A, *_) in zip(tests[whole:], model.bank):
        first, *others = sensors_of(D) or [-1]
        own = rule.kind if rule.scalar and not (A or others) else None
        if own is None or own != kind or first in seen:
            groups.append([])
            seen.clear()
        groups[-1].append(test)
        kind = own
        seen.add(first)
    return groups


def sensors_of(*matrices: Any) -> list[int]:
    """The columns in which any of a test's matrices has an entry."""
    return sorted({j for each in matrices for row in each for j, entry in enumerate(row) if entry})


def statistics(model: Model, r: Array) -> Array:
    """Each test's statistic, [step][run][test], for whole runs of residuals, [step][run][output].
    The tests are those of `detector_tests`, end to end."""
    fixed, runs = without_networks(model), r.shape[1]
    batch = Batch(fixed, {"xhat": np.zeros((runs, len(model.states)))}, plant=False)
    rest = {"y": np.zeros(r.shape[1:]), "u": np.zeros((runs, len(model.inputs)))}
    found = np.zeros((len(r), runs, sum(map(len, detector_tests(fixed)))))
    with np.errstate(over="ignore", invalid="ignore"):
        for k, each in enumerate(r):
            batch.advance({**rest, "r": each})
            for i, verdict in enumerate(batch.monitor.verdicts):
                found[k, :, i] = verdict.statistic
    return found


def weight(model: Model, signal: str, rule: object = None) -> Array:
    """The inverse covariance of the residual, or of a signal that is a linear function of it."""
    if getattr(rule, "scalar", False):
        return np.ones((1, 1))
    if (stated := getattr(rule, "S_inv", None)) is not None:
        return stated
    if signal == "r":
        return model.S_inv
    part = matrix(model.diagram, ["r"], [signal])
    covariance = part @ solve_definite(model.S_inv, part.T)
    return symmetric(solve_definite(symmetric(covariance), np.eye(len(part))))
