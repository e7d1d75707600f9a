"""The controller's side of the diagram for one run, where the cost is the calls into numpy."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...proofs.kernel.diagram import Within
from ..linalg import Array
from ..model import Model
from .batch import Monitor
from .interpreter import Box, initial_states, linear_maps, matrix, saturations, sizes
from .outside import resting
from .single_supervisor import limits_of, outside


class Fused:
    """One vector holds each saturation's output, the states, u and y. All else is linear in it.

    A step is: write `y`, `send`, `evaluate`, `advance`. The caller runs the model's policy, if it
    has one. `xhat`, `y`, `setpoint` and `record`, which is xhat, u and y, are
    views of the vector.
    """

    def __init__(self, model: Model) -> None:
        self._diagram = diagram = model.diagram
        size = sizes(diagram)
        own = [name for name, state in diagram.states.items() if state.block != "plant"]
        self._states = states = sorted(own, key=lambda name: name == "xhat")
        tests = [test for test in diagram.tests if test.rule is not model.policy]
        tested = [name for test in tests for name in test.signals]
        view = "view" if model.policy else "r"
        wanted = [
            *dict.fromkeys(["r", view]),
            *(diagram.states[name].next for name in states),
            *tested,
        ]
        early = saturations(diagram, ["y"], ["u"])
        late = saturations(diagram, [*early, "u", "y"], wanted)
        self._input_limits = Box(early.pop("u").limits) if "u" in early else None
        given = [*early, *late, *["setpoint"] * bool(model.setpoint), *states, "u", "y"]
        self._resting, self._overridden = resting(model, "setpoint"), False
        self._at = at = _places(given, size)
        self._early, self._late = (
            [
                (at[name], matrix(diagram, given, clip.sources), Box(clip.limits))
                for name, clip in clips.items()
            ]
            for clips in (early, late)
        )
        self._command = matrix(diagram, given, ["command"])
        maps = linear_maps(diagram, given, wanted)
        self._update = np.vstack([*maps, model.S_inv @ maps[0] if model.policy else maps[0]])
        self._out = out = _places(wanted, size)
        out["view"] = out[view]
        self._steer = matrix(diagram, ["u", "correction"], ["xhat_next"])[:, : size["u"]]
        self._next = slice(out["view"].stop, out["view"].stop + sum(size[name] for name in states))
        limits = [
            (out[test.signals[0]].start + i, low, high)
            for test in tests
            if isinstance(test.rule, Within)
            for i, low, high in limits_of(*np.array(test.rule.ranges, float).reshape(-1, 2).T)
        ]
        detectors = []
        for test in (test for test in tests if not isinstance(test.rule, Within)):
            if test.rule.rule_kind == "bound":  # it has no memory, so it is one more range
                most = math.nextafter(float(test.rule.threshold), 0)
                limits.append((out[test.signals[0]].start, -most, most))
            else:
                detectors.append(test)
        self._limited = np.array([place for place, _, _ in limits], dtype=int)
        self._limits = [(i, low, high) for i, (_, low, high) in enumerate(limits)]
        self._monitor = Monitor(model, detectors, 1) if detectors else None
        self._vector, self._after = np.zeros(self._update.shape[1]), np.zeros(len(self._update))
        self._bind()

    def reset(self, xhat0: Array) -> None:
        self._vector[:], first = 0, initial_states(self._diagram, {"xhat": xhat0})
        self._kept[...] = np.concatenate([first[name] for name in self._states])
        self.setpoint[...] = self._resting
        if self._monitor:
            self._monitor.reset(np.ones(1, dtype=bool))

    def send(self, command: Array | None) -> Array:
        """Gives u: this command, or else the controller's, within the inputs' limits."""
        vector, limits = self._vector, self._input_limits
        for place, source, box in self._early:
            vector[place] = box.clip(source.dot(vector))
        self._overridden = command is not None
        u = self._command.dot(vector) if command is None else command
        self._u[...] = u = limits.clip(u) if limits else u
        return u

    def evaluate(self) -> tuple[float, Array, bool]:
        """Gives q = r' S^-1 r, the policy's view, and whether another test alarms."""
        vector, after = self._vector, self._after
        for place, source, box in self._late:
            vector[place] = box.clip(source.dot(vector))
        self._update.dot(vector, after)
        alarm = bool(self._limits) and outside(self._limits, after[self._limited].tolist())
        if self._monitor:
            signals = {name: after[None, place].copy() for name, place in self._out.items()}
            alarm |= bool(self._monitor.judge(signals).alarm[0])
        return abs(float(self._weighted.dot(self._r))), self._view, alarm

    def advance(self) -> None:
        """A controller that is overridden keeps its states, so that it does not wind up."""
        if self._overridden and (place := self._at.get("xc")):
            self._after[self._out["xc_next"]] = self._vector[place]
        self._kept[...] = self._coming

    def state(self, name: str) -> Array:
        return self._vector[self._at[name]]

    def resend(self, u: Array) -> None:
        """After `evaluate`: u went out in place of what `send` gave. No reading depends on it."""
        self._after[self._out["xhat_next"]] += self._steer @ (u - self._u)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A copy of a view no longer shares its array's memory.
        vars(self).update(state)
        self._bind()

    def _bind(self) -> None:
        vector, after, at, out = self._vector, self._after, self._at, self._out
        self.xhat, self._u, self.y = (vector[at[name]] for name in ("xhat", "u", "y"))
        self.setpoint = vector[at.get("setpoint", slice(0))]
        self.record = vector[at["xhat"].start :]
        self._kept = vector[at[self._states[0]].start : at["xhat"].stop]
        self._r, self._weighted = after[: len(self.y)], after[-len(self.y) :]
        self._view, self._coming = after[out["view"]], after[self._next]


def _places(names: Sequence[str], size: dict[str, int]) -> dict[str, slice]:
    """Where each signal first is, when they are put end to end."""
    places, start = {}, 0
    for name in names:
        places.setdefault(name, slice(start, start + size[name]))
        start += size[name]
    return places
