"""Invariant zeros and left-invertibility: what attacked channels allow at any threshold.

With e = x - xhat, and `a` the injection on the attacked inputs,

    e+ = A e + B a - correction,    r = C e + D a on the honest sensors, and free on the others.

The state feedback is stabilising, so a bounded residual keeps xhat bounded, and x can grow only
with e. It can exactly when the Rosenbrock matrix [A - zI, B; C, D], on those inputs and sensors,
loses column rank at some |z| >= 1: at an invariant zero, or at every z if the system is not
left-invertible. The observer is stable too, so no such z is cancelled between the injections and
the residual: the attacker can always excite it, from rest, with as small a residual as it likes.

A compensator changes none of this, since the loop with r = 0 is stable, and a delay is more states.
A sensor that no detector watches has a residual with no bound. If it is honest, its correction is a
part of A and B above; if it is held, its residual is one more input, which enters through L.

This is float analysis, of the nominal plant. It explains verdicts, and never gives one.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...models import Model
from ...models.simulation.interpreter import matrix, saturations
from ...models.simulation.supervisor import nominal
from ...proofs.kernel.exact import FREE
from ..engine import Budget, OutOfTime
from .zeros import CIRCLE, Pencil, Root

_MOST_NAMES = 6
"""A longer list no longer reads as part of a sentence."""


@dataclass(frozen=True)
class Motion:
    """An invariant zero or an unobservable mode with |z| >= 1: a motion z^k that does not decay,
    and that no honest sensor shows."""

    z: complex
    """Of a conjugate pair, the one above the real axis."""
    s: complex
    """The same in continuous time: log(z) / dt."""
    states: tuple[str, ...]
    """The states that take part."""

    @property
    def marginal(self) -> bool:
        return abs(self.z) <= 1 + CIRCLE

    def __str__(self) -> str:
        place = f"z = {self.z.real:.6g}"
        if self.z.imag:
            place += f" +- {self.z.imag:.6g}i"
        elif self.z.real > 0 and not self.marginal:
            place += f" ({self.s.real:.3g} in continuous time)"
        return f"{place}, in {listed(self.states)}"

    def as_dict(self) -> dict[str, Any]:
        return {
            "z": [self.z.real, self.z.imag],
            "s": [self.s.real, self.s.imag],
            "marginal": self.marginal,
            "states": list(self.states),
        }


@dataclass(frozen=True)
class Structure:
    """What the model's numbers allow an attacker who holds these channels, with no limit."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    honest: tuple[str, ...]
    """The other sensors, where a detector watches them."""
    undetectable: bool
    """Not left-invertible: some attack moves the state and leaves every residual as it was."""
    hidden_modes: tuple[Motion, ...]
    """The undetectable modes: those of A with |z| >= 1 that are unobservable from `honest`."""
    zeros: tuple[Motion, ...]
    """The other invariant zeros, |z| >= 1, from `inputs` to `honest`. Empty if `undetectable`."""
    unwatched: tuple[str, ...] = ()
    """The sensors that no detector watches, in a loop that has a detector."""

    @property
    def channels(self) -> tuple[str, ...]:
        return self.inputs + self.outputs

    @property
    def grows(self) -> bool:
        return bool(self.undetectable or self.hidden_modes or self.zeros)

    def causes(self) -> list[str]:
        """Each way to an unbounded reach, as a sentence with no full stop. The worst is first."""
        inputs, outputs, causes = listed(self.inputs), listed(self.outputs), []
        subject = "the plant"
        if self.unwatched:
            subject = f"with no detector on {listed(self.unwatched)}, the loop"
            inputs = listed([*self.inputs, *(n for n in self.outputs if n in self.unwatched)])
        if self.undetectable and self.unwatched:
            causes.append(
                f"no detector watches {listed(self.unwatched)}, so the attacker can push through "
                f"{inputs} as hard as it likes, and no residual that is watched changes at all"
            )
        elif self.undetectable:
            how = (
                f"can move the plant through {inputs} in a way that does not show on "
                f"{listed(self.honest)}"
                if self.honest
                else f"can drive {inputs} at will and subtract the effect from {outputs}, "
                "which is a covert attack"
            )
            causes.append(
                f"the attacker {how}: no residual changes at all, because the loop is not "
                "left-invertible from the attack"
            )
        for mode in self.hidden_modes:
            kind, verb = ("a marginal", "drift") if mode.marginal else ("an unstable", "diverge")
            causes.append(
                f"{subject} has {kind} mode at {mode}, that no honest sensor sees: small lies on "
                f"{outputs} add up and make it {verb}, and no threshold stops that"
            )
        for zero in self.zeros:
            causes.append(
                f"from {inputs} to {listed(self.honest)}{',' * bool(self.unwatched)} {subject} has "
                f"{'a marginal' if zero.marginal else 'an unstable'} zero at {zero}: an injection "
                "that follows these zero dynamics grows, and the state with it, while the residual "
                "stays as small as the attacker likes"
            )
        return causes


def analyse(model: Model, held: Collection[str]) -> Structure:
    """The structure of an attack on the inputs and outputs with these names."""
    inputs = [j for j, name in enumerate(model.inputs) if name in held]
    true = [i for i, name in enumerate(model.outputs) if name not in held]
    seen = watched(model) or set(range(len(model.outputs)))
    seen |= {i for i in true if not _is_free(model.output_limits[i])}
    blind = [i for i in range(len(model.outputs)) if i not in seen]
    honest, trusted = [i for i in true if i in seen], [i for i in true if i not in seen]
    forged, L, D = [i for i in blind if i not in true], model.L, model.D[:, inputs]
    A = model.A - L[:, trusted] @ model.C[trusted]
    B = np.hstack([model.B[:, inputs] - L[:, trusted] @ D[trusted], L[:, forged]])
    pencil = Pencil(A, B, model.C[honest], np.pad(D[honest], ((0, 0), (0, len(forged)))))
    # With every sensor honest nothing is hidden, or the observer would not be stable.
    modes = pencil.hidden_modes() if len(true) < len(model.outputs) else []
    zeros = pencil.zeros() if inputs or forged else []

    def motion(root: Root) -> Motion:
        s = complex(np.log(root.z)) / float(model.dt)
        return Motion(root.z, s, _names(model, root.states))

    def is_mode(root: Root) -> bool:
        return any(abs(root.z - mode.z) < 1e-8 * abs(mode.z) for mode in modes)

    return Structure(
        inputs=tuple(model.inputs[j] for j in inputs),
        outputs=tuple(name for name in model.outputs if name in held),
        honest=tuple(model.outputs[i] for i in honest),
        undetectable=zeros is None,
        hidden_modes=tuple(map(motion, modes)),
        zeros=tuple(motion(root) for root in zeros or [] if not is_mode(root)),
        unwatched=tuple(model.outputs[i] for i in blind),
    )


def _names(model: Model, states: Sequence[int]) -> tuple[str, ...]:
    """A state that the user did not declare goes by the outputs that show it."""
    declared = len(model.states[: model.declared])
    shown = model.C[:, [i for i in states if i >= declared]].any(axis=1)
    names = [model.states[i] for i in states if i < declared]
    names += (model.outputs[i] for i in np.flatnonzero(shown))
    return tuple(dict.fromkeys(names or (model.states[i] for i in states)))


def watched(model: Model) -> set[int]:
    """The sensors whose residuals some detector reads."""
    if model.whole_residual_rule or model.policy:
        return set(range(len(model.outputs)))
    rows = (row for test in model.bank for row in (*test.D, *test.B))
    return {i for row in rows for i, entry in enumerate(row) if entry}


def is_covert(model: Model) -> bool:
    """Whether the attacker has an actuator, and can forge every watched sensor at every step."""
    seen = watched(model) or set(range(len(model.outputs)))
    timed = (*model.rates, *model.durations)
    hampered = {each.channel for each in timed if each.input == "sensor_attack"}
    hampered |= {each.sensor for each in model.authentication}
    forged = all(any(model.sensor_attack[i]) and i not in hampered for i in seen)
    return forged and any(map(any, model.actuator_attack))


def attacked(model: Model) -> tuple[str, ...]:
    """The channels that the attacker holds."""
    ranges = zip(model.inputs + model.outputs, model.actuator_attack + model.sensor_attack)
    return tuple(name for name, allowed in ranges if any(allowed))


def unlimited(model: Model) -> tuple[str, ...]:
    """The attacked channels with no range, rate, duration, saturation or authentication.

    A limit on a reading stops no drift, because the forged reading stays near zero. It does limit
    what is done to a sensor that no detector watches.
    """
    names = {"actuator_attack": model.inputs, "sensor_attack": model.outputs}
    timed = (each for each in (*model.rates, *model.durations) if each.input in names)
    hampered = {names[each.input][each.channel] for each in timed}
    hampered |= {model.outputs[each.sensor] for each in model.authentication}
    seen = watched(model)
    readings = (FREE if i in seen else each for i, each in enumerate(model.output_limits))
    rows = zip(
        model.inputs + model.outputs,
        model.actuator_attack + model.sensor_attack,
        (*model.input_limits, *readings),
    )
    return tuple(
        name
        for name, attack, limits in rows
        if _is_free(attack) and _is_free(limits) and name not in hampered
    )


def growth_cause(model: Model) -> str | None:
    """Why a stealthy attacker's reach grows without bound, as one sentence with no full stop.

    Only `unlimited` channels count. None is no proof that the reach is bounded.
    """
    if not (held := unlimited(model)):
        return None
    if not watched(model) and (pushed := _unwatched(model, held)):
        return f"there is no detector, and nothing limits the injection on {listed(pushed)}"
    return next(iter(analyse(model, held).causes()), None)


def growth_within(model: Model, budget: Budget) -> str | None:
    """`growth_cause`, if it can be found in a share of the time that is left."""
    try:
        with budget.share(1 / 3).searching():
            return growth_cause(model)
    except OutOfTime:
        return None


def listed(names: Sequence[str]) -> str:
    """`a, b and c`, cut short if there are many."""
    if len(names) > _MOST_NAMES:
        names = [*names[: _MOST_NAMES - 1], f"{len(names) - _MOST_NAMES + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _unwatched(model: Model, held: Collection[str]) -> list[str]:
    """With no detector: the channels that move the plant as far as the attacker likes."""
    if not all(map(_is_free, model.output_limits)):
        return []
    pushed = [name for name, column in zip(model.inputs, model.B.T) if column.any()]
    diagram = nominal(model)
    if not saturations(diagram, [], ["x_next"]):
        # The Markov parameters from a false reading to the plant, until that has moved.
        own = {name: s.next for name, s in diagram.states.items() if s.block != "plant"}
        system = matrix(diagram, [*own, "sensor_attack"], [*own.values(), "x_next"])
        size = len(system) - len(model.states)
        response, moves = system[:, size:], np.zeros(len(model.outputs), dtype=bool)
        for _ in range(size + 1):
            moves |= response[size:].any(axis=0)
            response = system[:, :size] @ np.where(moves, 0, response[:size])
        pushed += [model.outputs[i] for i in np.flatnonzero(moves)]
    return [name for name in pushed if name in held]


def _is_free(allowed: Sequence[Any]) -> bool:
    return tuple(allowed) == (-math.inf, math.inf)
