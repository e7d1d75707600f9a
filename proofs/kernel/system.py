"""The loop's diagram as one linear step with free inputs and watched signals.

    s_k+1 = F s_k + G d_k        s = (xhat, e, the other states, each clip's last argument)
    t_k   = H s_k + J d_k        e = x - xhat

Every stealthy run of the loop is a run of this system in which each input d and each signal t stays
in its range, for as long as no clip acts. A detector policy is left out, which only adds runs.
"""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple, Self

from .diagram import Clip, Diagram, Signals, Sum, Term, Test, Within
from .exact import FREE, NOTHING, ONE, ZERO, Range, Rejected, Vector
from .forms import Form, Forms, plus
from .loop import Loop, Phase
from .rules import Rule

if TYPE_CHECKING:
    from ..gates.system import Gate

Facts = Mapping[int, Mapping[int, Range]]
"""[signal][step]: a range that holds at that step, in place of the signal's own."""
ORIGIN = -1
"""In place of a signal: facts[ORIGIN][j] narrows the range of origin[j]."""


class Signal(NamedTuple):
    role: str
    """The name of the test that watches it; or `injection`, `applied`, or a gate's `argument`."""
    channel: int
    form: Form
    range: Range


class System:
    gates: "Sequence[Gate]" = ()
    """This system leaves its clips out. `GatedSystem` keeps them."""
    joint: Sequence[int] = ()
    """Places among the inputs and then the signals: those of a network that is bounded whole."""
    warm = False

    def __init__(self, loop: Loop) -> None:
        self.loop = loop = replace(loop, policy=None) if loop.policy else loop
        diagram = loop.diagram
        if loop.rates or loop.durations:
            from .schedule import with_schedule

            diagram = with_schedule(loop, diagram)
        diagram = _in_attackers_terms(diagram, loop.shrinkable)
        n, others = len(loop.A), [name for name in diagram.states if name not in ("x", "xhat")]
        places = iter(range(size := sum(each.size for each in diagram.states.values())))
        known = {
            name: [{next(places): ONE} for _ in range(diagram.states[name].size)]
            for name in ("xhat", "x", *others)
        }
        xhat, e = known["xhat"], known["x"]
        known["x"], forms = plus(xhat, e), self._forms(size)
        for name, ranges in diagram.inputs.items():
            known[name] = [forms.input(name, j, allowed) for j, allowed in enumerate(ranges)]
        self.forms = signals = Signals(diagram.program(forms.operation), known)
        after = {name: signals[state.next] for name, state in diagram.states.items()}
        after["x"] = plus(after["x"], after["xhat"], -1)
        self.update = [form for name in ("xhat", "x", *others) for form in after[name]]
        self.injection = signals["sensor_attack"]
        self._watch(diagram.tests, signals)
        self._close(forms)

        # s_0 as forms over x_0 and e_0, which have the ranges `origin`.
        x0, errors = [{i: ONE} for i in range(n)], diagram.states["xhat"].initial
        e0 = x0 if errors is None else e
        self.start = [*plus(x0, e0, -1), *e0]
        self.origin = [*(diagram.states["x"].initial or ()), *(errors or ())]
        for state in (diagram.states[name] for name in others):
            for i in range(state.size):
                self.start.append({len(self.origin): ONE} if state.initial else {})
                self.origin += [state.initial[i]] if state.initial else []
        self.start += [{} for _ in self.limits]
        self.start_limits = loop.initial_limits

    def _forms(self, states: int) -> Forms:
        if not self.loop.may_be_linear:
            raise Rejected("a network, or an injection that cannot be zero, needs its gates")
        return Forms(states)

    def _watch(self, tests: Sequence[Test], signals: Signals[list[Form]]) -> None:
        """First come the signals that a detector's rule bounds, then those that have a range."""
        self.signals: list[Signal] = []
        self.detectors: list[tuple[Rule, range]] = []
        for name, (source,), rule in (t for t in tests if not isinstance(t.rule, Within)):
            first = len(self.signals)
            self.signals += [Signal(name, i, f, FREE) for i, f in enumerate(signals[source])]
            self.detectors.append((rule, range(first, len(self.signals))))
        self.residuals = len(self.signals)
        authenticated = {("injection", each.sensor) for each in self.loop.authentication}
        for name, (source,), rule in (t for t in tests if isinstance(t.rule, Within)):
            for i, (form, allowed) in enumerate(zip(signals[source], rule.ranges, strict=True)):
                limited = allowed != FREE or (name, i) in authenticated or "duration" in name
                if limited and (form or not allowed.holds(ZERO)):
                    self.signals.append(Signal(name, i, form, allowed))

    def _close(self, forms: Forms) -> None:
        self._number(forms, forms.clips, range(len(forms.inputs)))

    def _number(
        self, forms: Forms, remembered: Sequence[tuple[Form, Range]], kept: Sequence[int]
    ) -> None:
        """Add these arguments to the state, and number the inputs that are kept after it."""
        self.limits = [limits for _, limits in remembered]
        self.size, self.inputs = forms.states + len(remembered), [forms.inputs[j] for j in kept]
        places = {forms.states + j: i for i, j in enumerate(kept, self.size)}

        def moved(form: Form) -> Form:
            return {places.get(v, v): c for v, c in form.items()}

        self.update = list(map(moved, [*self.update, *(argument for argument, _ in remembered)]))
        self.injection = list(map(moved, self.injection))
        self.signals = [each._replace(form=moved(each.form)) for each in self.signals]

    @property
    def linear(self) -> bool:
        """Whether it leaves out a clip, so that it has to be shown that none acts."""
        return bool(self.limits)

    @property
    def shiftable(self) -> bool:
        """Whether the last j steps of a pass are about a run of j steps, in some phase."""
        return not (self.gates or self.joint or self.warm or self.loop.durations)

    def gate_costs(
        self, columns: Sequence[Sequence[int]], radii: Sequence[int], facts: Facts
    ) -> Iterable[list[int | None]]:
        """For each gate, the most that its terms of a backward pass can be."""
        return ()

    def warmed(self, box: Sequence[Range]) -> Self:
        """The system from some later step of a stealthy run, where s is in the box."""
        other = copy.copy(self)
        other.start = [{i: ONE} for i in range(self.size)]
        other.origin, other.start_limits, other.warm = list(box), (), True
        return other

    def objective(self, row: Sequence[Fraction]) -> Vector:
        """row . x, as coefficients of s. A longer row is on s already: (xhat, e), and then xc."""
        row = (*row, *row) if len(row) == len(self.loop.A) else row
        return (*row, *[ZERO] * (self.size - len(row)))

    def argument(self, clip: int, sign: int) -> Vector:
        """A remembered clip's last argument, or its negative, as coefficients of s."""
        place = self.size - len(self.limits) + clip
        return tuple(Fraction(sign) if i == place else ZERO for i in range(self.size))

    def origin_within(self, facts: Facts) -> list[Range]:
        return [each.meet(facts.get(ORIGIN, {}).get(j, FREE)) for j, each in enumerate(self.origin)]

    def facts(self, objective: Vector, steps: int, phase: Phase, known: Facts) -> Facts:
        """What a bound may assume, beside what is `known` of the origin and the gates."""
        facts = dict(known)
        if self.loop.durations:
            from .schedule import scheduled

            facts |= scheduled(self.loop, [each.role for each in self.signals], steps, self.warm)
        on_command = self.linear and any(objective[self.size - len(self.limits) :])
        for i, signal in enumerate(self.signals):
            for each, offset in zip(self.loop.authentication, phase, strict=True):
                if (signal.role, signal.channel) == ("injection", each.sensor):
                    authentic = (k for k in range(steps) if each.is_authentic(k, offset))
                    facts[i] = {**facts.get(i, {}), **dict.fromkeys(authentic, NOTHING)}
            # To show that a command needs no clip, assume nothing that follows from it.
            if on_command and signal.role in ("reading", "applied"):
                facts[i] = {steps - 1: FREE}
        return facts


def _in_attackers_terms(diagram: Diagram, shrinkable: Sequence[bool]) -> Diagram:
    """The same runs, written in two ways that make them easier to bound.

    On a sensor that the attacker holds, the input is the residual and the injection is a signal.
    Choosing one is choosing the other, and this way round an unlimited injection drops out.

    What the clip after an injection lets through lies between 0 and the injection. Where that may
    be 0, it could have been the injection, so a limit on u + au does as well as the clip.
    """
    inputs, clip = dict(diagram.inputs), diagram.signals["ua"]
    assert isinstance(clip, Clip)
    forged = inputs.pop("sensor_attack")
    inputs["residual"] = [NOTHING if each == NOTHING else FREE for each in forged]
    held = [
        [int(i == j and each != NOTHING) for j in range(len(forged))]
        for i, each in enumerate(forged)
    ]
    injection = Sum(Term("residual"), Term("predicted", held), Term("measured", held, -1))

    pushes, clipped, applied = [], [], []
    for push, limits, optional in zip(inputs["actuator_attack"], clip.limits, shrinkable):
        width = limits.high - limits.low if optional and limits.bounded else FREE.high
        pushes.append(push and push.meet(Range(-width, width)))
        clipped.append(FREE if optional else limits)
        applied.append(limits if optional and push != NOTHING else FREE)

    readings = [test for test in diagram.tests if test.name == "reading"]
    return Diagram(
        diagram.states,
        inputs | {"actuator_attack": pushes},
        diagram.signals | {"sensor_attack": injection, "ua": Clip("pushed", clipped)},
        [
            Test("injection", ("sensor_attack",), Within(forged)),  # pyright: ignore[reportArgumentType]
            *readings,
            Test("applied", ("pushed",), Within(applied)),
            *(test for test in diagram.tests if test.name != "reading"),
        ],
    )
