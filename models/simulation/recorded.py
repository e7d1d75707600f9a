"""The defender's half of the block diagram over a recording, a block of steps at a time.

The diagram is cut at the readings y, and at the inputs u where they are logged.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...proofs.kernel.diagram import Apply, Clip, Diagram, Signals, Test, Within
from ..adaptive import DetectorPolicy, Flags, window_of
from ..detectors.base import squared_distance
from ..errors import InputError
from ..linalg import Array, balance, spectral_radius
from ..model import Model
from ..stats.filters import LinearFilter, MovingSums
from .batch import weight
from .interpreter import Box, matrix, program
from .outside import resting

# After a shorter linear stretch, this many steps are taken singly: a pass costs about as much.
_STRETCH = 64


class Defender:
    """Gives the signals that follow from recorded readings. All its states start at zero.

    A lost reading, NaN, is taken as predicted, so its residual is 0. The model's controller gives a
    lost input, or every input where none is logged. Such steps, and those that saturate, are taken
    one by one. The other steps are a linear filter. Where `holds_inputs`, the last logged input
    stands in for a lost one, and so no controller and no set-point is needed.
    """

    def __init__(self, model: Model, logged: bool) -> None:
        logged = logged or not model.inputs
        if not (logged or model.controlled or model.controller):
            raise InputError(
                f"the log has no inputs, and {model.source} has no [controller] to rebuild them "
                f"with. Log {', '.join(model.inputs)}, name the columns with --column, or add the "
                "controller."
            )
        if logged and holds_inputs(model):
            model = replace(model, compensator=None, setpoint=())
            self._last_input = np.zeros(len(model.inputs))
        else:
            self._last_input = None
        self._setpoint = resting(model, "setpoint")
        self._diagram = diagram = model.diagram
        self._cut = ["y", "u"] if logged else ["y"]
        self._program = dict(program(diagram, deployed=model.deployed))
        sources, command = self._program["u"]
        self._program["y"] = (("logged_y", "predicted"), _filled)
        if logged:
            self._program["u"] = (("logged_u", *sources), lambda u, *own: _filled(u, command(*own)))
        self._constants = constant_inputs(model)

        passive = _passive(diagram)
        core = [n for n, s in diagram.states.items() if s.block != "plant" and n not in passive]
        self._core, self._passive = _States(diagram, core), _States(diagram, passive)
        nodes = [diagram.signals.get(n) for n in _upstream(diagram, self._core.next, self._cut)]
        self._clips = [(n.sources[0], Box(n.limits)) for n in nodes if isinstance(n, Clip)]
        self._clips = [(source, box) for source, box in self._clips if box.bounded]

        # Once y and u are known, a step is usually linear, and then one product takes it.
        self._given = [*core, "y", "u", *self._constants, *["setpoint"] * bool(model.setpoint)]
        fused = _is_linear(diagram, self._core.next, ["y", "u"])
        self._update = matrix(diagram, self._given, self._core.next) if fused else None

        # A network has no poles, so those of the model's linear controller stand in for it.
        linear = replace(model, controller=None).diagram if model.controller else diagram
        F = self._core.dynamics(linear, self._cut)
        seen = _upstream(linear, ["r", *_tested(diagram), *self._passive.next], self._cut)
        felt = np.repeat([name in seen for name in core], self._core.sizes)
        self.radius = spectral_radius(F[felt][:, felt])
        """The rate at which the residuals forget the defender's start."""
        self.deadbeat = _deadbeat(F[felt][:, felt]) if logged else None
        """The steps after which they have forgotten it altogether, if there are such."""
        self.integrates = bool(model.compensator) and abs(self.radius - 1) < 1e-7
        """The inputs come from a controller's integrator, which never forgets its start."""
        if self.integrates:
            self.radius = spectral_radius(
                matrix(linear, ["xhat", "y", "u"], ["xhat_next"])[:, : len(model.states)]
            )
        if self.radius >= 1 and not model.controller and not logged:
            raise InputError(
                f"the log has no inputs, and {model.name}'s controller is unstable on its own, so "
                "they cannot be rebuilt from the readings: any rounding would grow without limit. "
                f"Log {', '.join(model.inputs)}, or name the columns with --column."
            )
        # In one filter, a state that overflows would spoil even those that do not depend on it.
        grows = spectral_radius(F) > 1 + 1e-9
        self._linear = not (grows or any(isinstance(node, Apply) for node in nodes))
        self._filter = LinearFilter(F)
        F = self._passive.dynamics(diagram, ["y", "u", *core])
        self._memories = LinearFilter(F)
        self.memory_radius = spectral_radius(F) if passive else 0.0
        """The same for the detectors' own states."""

    def signals(self, y: Array, u: Array | None, setpoint: Array | None = None) -> Signals[Array]:
        """For the next block, each [step][entry]. A set-point that is NaN stays as it was."""
        if u is not None and self._last_input is not None:
            u = _held(u, self._last_input)
            self._last_input = u[-1]
        aims = np.tile(self._setpoint, (len(y), 1))
        if setpoint is not None:
            aims = _held(setpoint, self._setpoint)
            self._setpoint = aims[-1]
        if u is None:
            u = np.full((len(y), len(self._diagram.inputs["actuator_attack"])), np.nan)
        states = np.empty((len(y), len(self._filter.last)))
        lost = np.isnan(np.hstack([y, u]) if "u" in self._cut else y).any(axis=1)
        done, reach = 0, len(y)
        while done < len(y):
            ahead = np.asarray(lost)[done : done + reach]
            stop = done + (int(ahead.argmax()) if ahead.any() else len(ahead))
            taken = 0
            if stop > done and self._linear:
                part = self._unsaturated(y[done:stop], u[done:stop], aims[done:stop])
                taken = len(part)
                states[done : done + taken] = part
            done += taken
            if taken < reach:
                stop = min(done + (_STRETCH if taken < _STRETCH else 1), len(y))
                self._singly(states[done:stop], y[done:stop], u[done:stop], aims[done:stop])
                done = stop
            reach = max(2 * taken, 4 * _STRETCH)
        known = self._known(y, u, aims) | self._core.split(states)
        if self._passive.next:
            rest = self._passive.split(np.zeros((len(y), len(self._memories.last))))
            drive = self._passive.following(Signals(self._program, known | rest))
            known |= self._passive.split(self._memories.before(drive))
        return Signals(self._program, known)

    def _known(self, y: Array, u: Array, aims: Array) -> dict[str, Array]:
        known = {name: np.tile(each, (len(y), 1)) for name, each in self._constants.items()}
        known.setdefault("setpoint", aims)
        for name, values in (("y", y), ("u", u)):
            known[f"logged_{name}" if np.isnan(values).any() else name] = values
        return known

    def _unsaturated(self, y: Array, u: Array, aims: Array) -> Array:
        """The states up to the first step at which something saturates."""
        known, zero = self._known(y, u, aims), np.zeros((len(y), len(self._filter.last)))
        unclipped = self._program | {
            name: (node.sources, lambda value: value)
            for name, node in self._diagram.signals.items()
            if isinstance(node, Clip)
        }
        drive = self._core.following(Signals(unclipped, known | self._core.split(zero)))
        states = self._filter.before(drive)
        signals = Signals(unclipped, known | self._core.split(states))
        for source, box in self._clips:
            if (clipped := box.excludes(signals[source])[: len(states)]).any():
                count = int(clipped.argmax())
                self._filter.last, states = states[count], states[:count]
        return states

    def _singly(self, states: Array, y: Array, u: Array, aims: Array) -> None:
        """Fills in `states`."""
        core, state = self._core, self._filter.last
        y_names = np.where(np.isnan(y).any(axis=1), "logged_y", "y").tolist()
        u_names = np.where(np.isnan(u).any(axis=1), "logged_u", "u").tolist()
        for k, (y_name, u_name) in enumerate(zip(y_names, u_names)):
            states[k] = state
            known = {y_name: y[k], u_name: u[k], **self._constants, **core.split(state)}
            known.setdefault("setpoint", aims[k])
            signals = Signals(self._program, known)
            if self._update is None:
                state = core.following(signals)
            else:
                state = self._update @ np.concatenate([signals[name] for name in self._given])
        self._filter.last = state


class _States:
    """Some of a diagram's states, end to end."""

    def __init__(self, diagram: Diagram, names: Sequence[str]) -> None:
        self.sizes = [diagram.states[name].size for name in names]
        self.next = [diagram.states[name].next for name in names]
        ends = np.cumsum([0, *self.sizes]).tolist()
        self._parts = dict(zip(names, map(slice, ends, ends[1:])))

    def split(self, values: Array) -> dict[str, Array]:
        return {name: values[..., part] for name, part in self._parts.items()}

    def following(self, signals: Signals[Array]) -> Array:
        return np.concatenate([signals[name] for name in self.next], axis=-1)

    def dynamics(self, diagram: Diagram, cut: Sequence[str]) -> Array:
        """The state matrix, with these signals and every network's output held at zero."""
        if not self.next:
            return np.zeros((0, 0))
        networks = [name for name, node in diagram.signals.items() if isinstance(node, Apply)]
        return matrix(diagram, [*self._parts, *cut, *networks], self.next)[:, : sum(self.sizes)]


def holds_inputs(model: Model) -> bool:
    """Whether the controller cannot stand in for a lost input: there is none, or it has states and
    a set-point of its own, which a log does not give."""
    return bool(model.compensator) or not (model.controlled or model.controller)


def _deadbeat(F: Array) -> int | None:
    """The least k with F^k = 0."""
    F = balance(F)[0]
    power, least = F, 1e-9 * abs(F).max()
    if abs(np.trace(F)) > least:
        return None
    for k in range(1, min(len(F), _STRETCH) + 1):
        if abs(power).max() <= least:
            return k
        power = power @ F
    return None


def _held(values: Array, before: Array) -> Array:
    """With each NaN replaced by the last value above it."""
    values = np.vstack([before, values])
    rows = np.where(np.isnan(values), 0, np.arange(len(values))[:, None])
    return np.take_along_axis(values, np.maximum.accumulate(rows), axis=0)[1:]


def _filled(logged: Array, otherwise: Array) -> Array:
    return np.where(np.isnan(logged), otherwise, logged)


def _tested(diagram: Diagram) -> list[str]:
    return [name for test in diagram.tests for name in test.signals]


def _upstream(diagram: Diagram, names: Iterable[str], cut: Collection[str]) -> set[str]:
    """These, and all that they depend on at this step or an earlier one, short of the cut."""
    found, waiting = set[str](), list(names)
    while waiting:
        if (name := waiting.pop()) not in found and name not in cut:
            found.add(name)
            if name in diagram.states:
                waiting.append(diagram.states[name].next)
            elif name in diagram.signals:
                waiting += diagram.signals[name].sources
    return found


def _is_linear(diagram: Diagram, names: Iterable[str], cut: Collection[str]) -> bool:
    path = _upstream(diagram, names, cut)
    return not any(isinstance(diagram.signals.get(each), Clip | Apply) for each in path)


def _passive(diagram: Diagram) -> list[str]:
    """The detectors' states that are linear filters and feed nothing back. They can wait for the
    end of a block, however its steps were taken."""
    own = [name for name, state in diagram.states.items() if state.block == "detector"]
    others = [n for n, state in diagram.states.items() if state.block in ("observer", "controller")]
    nonlinear = [name for name in own if not _is_linear(diagram, [name], ["y", "u", *others])]
    core = _upstream(diagram, ["u", *others, *nonlinear], ["y"])
    return [name for name in own if name not in core]


def constant_inputs(model: Model) -> dict[str, Array]:
    """The diagram's inputs that the defender reads, but for the model's set-points."""
    diagram = model.diagram
    own = [name for name, state in diagram.states.items() if state.block != "plant"]
    read, found = _upstream(diagram, ["u", *own, *_tested(diagram)], ["y"]), {}
    for name in (name for name in diagram.inputs if name in read):
        if name == "setpoint" and model.setpoint:
            continue
        if not all(each and each.low == each.high for each in diagram.inputs[name]):
            raise InputError(f"{model.name}: {name} may vary, and a log does not give it. Fix it.")
        found[name] = np.array([float(each.low) for each in diagram.inputs[name] if each])
    return found


class Verdict(NamedTuple):
    """What one test on the residuals says at each step of a block."""

    test: Test
    alarm: Flags
    level: Array | None = None
    """Its statistic over its threshold, if it has those."""
    window: int | np.ndarray = 1


class Alarms:
    """The diagram's tests over one block after another."""

    def __init__(self, model: Model) -> None:
        self._model, self._detectors, self._limits = model, [], []
        self.window, self.radius = 1, 0.0
        """The longest window, and the rate at which the slowest statistic forgets."""
        self.verdicts: list[Verdict] = []
        self.outside: Flags = np.zeros((0, len(model.outputs)), dtype=bool)
        """Of the last block: each detector's verdicts, and the readings outside their limits."""
        for test in model.diagram.tests:
            if isinstance(test.rule, Within) and test.signals == ("y",):
                self._limits.append(Box(test.rule.ranges))
            else:
                self._detectors.append((test.signals, self._judge(test)))

    def __call__(self, signals: Signals[Array], lost: Flags) -> dict[str, Flags]:
        """The steps with an alarm, by its cause. `lost` marks readings, [step][output]."""
        detector, self.outside = np.zeros(len(lost), dtype=bool), np.zeros_like(lost)
        self.verdicts = [judge(*(signals[n] for n in names)) for names, judge in self._detectors]
        for each in self.verdicts:
            detector |= each.alarm
        for box in self._limits:
            self.outside |= ~lost & ((signals["y"] < box.low) | (signals["y"] > box.high))
        limits, blind = (np.asarray(each.any(axis=1)) for each in (self.outside, lost))
        return {"detector": detector, "limits": limits, "lost": blind}

    def _judge(self, test: Test) -> Callable[..., Verdict]:
        rule = test.rule
        if isinstance(rule, Within):
            box = Box(rule.ranges)
            return lambda signal: Verdict(test, box.excludes(signal))
        S_inv = weight(self._model, test.signals[0], rule)
        if isinstance(rule, DetectorPolicy):
            self.window = max(self.window, rule.max_window)
            return _adaptive(test, S_inv, rule.max_window)
        self.window = max(self.window, rule.window_length)
        self.radius = max(self.radius, rule.forgetting_factor)
        statistic, threshold = rule.over_blocks(S_inv), float(rule.threshold)

        def verdict(r: Array) -> Verdict:
            values = statistic(r)
            return Verdict(test, ~(values < threshold), values / threshold, rule.window_length)

        return verdict


def _adaptive(test: Test, S_inv: Array, longest: int) -> Callable[[Array, Array], Verdict]:
    sums = MovingSums(longest)

    def verdict(r: Array, choice: Array) -> Verdict:
        sums.extend(squared_distance(r, S_inv))
        windows, values = window_of(choice, longest).astype(int), np.zeros(len(r))
        for window in np.unique(windows).tolist():
            values = np.where(windows == window, sums.over(window), values)
        level = values / np.maximum(choice[:, 0], 1e-300)
        return Verdict(test, ~(values < choice[:, 0]), level, np.clip(windows, 1, longest))

    return verdict
