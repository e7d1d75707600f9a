"""A proof's claim in words. The words come from the loop that was checked, and nothing else."""

import hashlib
import json
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from fractions import Fraction
from itertools import repeat
from typing import TYPE_CHECKING, Literal

from .formats.write import failover_data, loop_data, network_data, plain
from .kernel.claims import (
    Attack,
    Escapes,
    FailsThroughAlarm,
    FailsToRecover,
    Proof,
    Reach,
    Recovers,
    Returns,
    Safe,
    SafeThroughAlarm,
)
from .kernel.exact import FREE, NOTHING, Extended, Range, Vector, axes, definite_inverse, dot
from .kernel.loop import Limit, Loop
from .kernel.rules import Rule

if TYPE_CHECKING:
    from .alarm.failover import Failover
    from .networks.network import ExactNetwork


def number(value: Extended | int, digits: int = 10) -> str:
    try:
        return f"{float(value) + 0.0:.{digits}g}"
    except OverflowError:
        return "more than 1e308" if value > 0 else "less than -1e308"


def _end(value: Extended) -> str:
    """With all the digits that a double has, if ten are too few."""
    short = number(value)
    return short if abs(value) > 1e308 or float(short) == float(value) else repr(float(value))


def claim_text(proof: Proof) -> str:
    loop, claim, horizon = proof.loop, proof.claim, proof.horizon
    limits = _limits(loop, loop.safe)
    span = "for all time" if proof.forever else f"up to step {horizon}"
    match claim:
        case Safe():
            text = f"safe: no stealthy attack breaks {limits}, {span}"
        case Reach():
            ends = [end for row in (*claim.lower, *claim.upper) for end in row]
            finite = sum(isinstance(end, Fraction) for end in ends)
            text = f"reach: every stealthy run keeps to the stated bounds {span}"
            text += f", on {_rows_text(loop, claim.rows)}" if claim.rows else ""
            text += "" if finite == len(ends) else f", of which {finite} in {len(ends)} are finite"
        case Attack():
            step = proof.run.steps if proof.run else "?"
            text = f"unsafe: a stealthy attack breaks {limits} at step {step}"
            text += ", and none does sooner" if claim.quickest else ""
        case SafeThroughAlarm(failover=failover):
            target = _physical(loop, "states", failover.target, FREE)
            when = "at the last" if claim.settles else "at one, though perhaps not at the last,"
            text = (
                f"safe through the alarm: no stealthy attack breaks {limits}, {span}; after a "
                f"first alarm at any of those steps these limits hold for {failover.length} more "
                f"steps, and {when} of them the state has {target}"
            )
        case FailsThroughAlarm(failover=failover):
            target = _physical(loop, "states", failover.target, FREE)
            text = (
                f"unsafe through the alarm: after a first alarm at step {claim.alarm}, a run "
                + (
                    f"breaks {limits} at step {proof.run.steps if proof.run else '?'}"
                    if claim.leaves
                    else f"has {target} at none of the next {failover.length} steps"
                )
            )
        case Recovers() | FailsToRecover():
            target = f"the target ({_physical(loop, 'states', claim.target, FREE)})"
            safe = f"the safe set ({limits})"
            if isinstance(claim, Recovers):
                text = (
                    f"recovers: with the controller in charge, every run is in {target} at some "
                    f"step up to {horizon}, and in {safe} up to that step; later steps are not "
                    "covered"
                )
            elif claim.leaves:
                step = proof.run.steps if proof.run else "?"
                text = f"fails to recover: a run leaves {safe} at step {step}, before {target}"
            else:
                text = f"fails to recover: a run is not in {target} at any step up to {horizon}"
            return f"{text}. {_subject(proof)}: {'; '.join(recovery_assumptions(loop))}."
        case Returns() | Escapes():
            region = f"{number(claim.region.depth)} times the safe set ({limits})"
            start = "xhat0 = 0" if claim.region.estimate == "zero" else "xhat0 = x0"
            text = (
                f"invariant: every run from {region} is back in it at step {horizon}"
                + (", and stays in the safe set on the way" if claim.stays_safe else "")
                if isinstance(claim, Returns)
                else f"not invariant: a run from {region} is outside it at step {horizon}"
            )
            clips = _physical(loop, "inputs", loop.input_limits, FREE)
            given = [f"no attacker, {start}", *_controller(loop), *_outside(proof)]
            given += [*([f"limits {clips}"] if clips else []), noise_text(proof)]
            return f"{text}. {_subject(proof)}: {'; '.join(given)}."
    return f"{text}. {_subject(proof)}: {'; '.join(assumptions(proof))}."


def assumptions(proof: Proof) -> list[str]:
    loop = proof.loop
    held = [
        _signals(loop, "sensor_attack", loop.outputs),
        _signals(loop, "actuator_attack", loop.inputs),
    ]
    limits = ", ".join(
        filter(
            None,
            [
                _physical(loop, "inputs", loop.input_limits, FREE),
                _physical(loop, "outputs", loop.output_limits, FREE),
            ],
        )
    )
    rest = "the operating point" if loop.operating_point else "zero"
    error = _ranges(loop, loop.states, loop.initial_error or (), NOTHING)
    return [
        detector_text(loop),
        *_controller(loop),
        "attacker adds to " + (", ".join(filter(None, held)) or "nothing"),
        *_outside(proof),
        *(
            f"{quoted(loop.outputs[each.sensor])} authentic for {each.steps} steps in every "
            f"{each.period}" + ("" if each.phase is None else f", in phase {each.phase} only")
            for each in loop.authentication
        ),
        *([f"limits {limits}"] if limits else []),
        "start " + (_physical(loop, "states", loop.initial, NOTHING) or f"at {rest}"),
        *([f"initial error {error}"] if error else []),
        *([f"estimate starts at {rest}"] if loop.initial_error is None else []),
        *([f"start within {_limits(loop, loop.initial_limits)}"] if loop.initial_limits else []),
        noise_text(proof),
        *(
            failover_assumptions(loop, guard)
            if (guard := getattr(proof.claim, "failover", None))
            else ()
        ),
    ]


def failover_assumptions(loop: Loop, failover: "Failover") -> list[str]:
    names = [
        *(loop.outputs[i] for i in failover.sensors),
        *(loop.inputs[j] for j in failover.actuators),
    ]
    later = f"{failover.latency} step{'s' * (failover.latency > 1)} later"
    network, limits = failover.controller, _physical(loop, "inputs", failover.limits, FREE)
    return [
        f"the alarm secures {', '.join(map(quoted, names))}, {later}"
        if names
        else "the alarm secures nothing",
        f"recovery ({_digest(plain(failover_data(failover)))}) by "
        + (network_text(network) if network else "the loop's own controller")
        + (f", with {limits}" if limits else ""),
    ]


def recovery_assumptions(loop: Loop) -> list[str]:
    def within(bounds: Sequence[Fraction]) -> str:
        return _ranges(loop, loop.states, [Range(-bound, bound) for bound in bounds], NOTHING)

    error, noise = within(loop.noise.sensor_bound), within(loop.noise.process_bound)
    limits = _physical(loop, "inputs", loop.input_limits, FREE)
    further = f", within {_limits(loop, loop.initial_limits)}" if loop.initial_limits else ""
    return [
        f"controller {network_text(loop.controller)}" if loop.controller else "no controller",
        *([f"limits {limits}"] if limits else []),
        f"start {_physical(loop, 'states', loop.initial)}{further}",
        f"estimate's error at every step {error}" if error else "an exact estimate",
        f"process noise {noise}" if noise else "no process noise",
        "no attack on the actuators",
    ]


def _controller(loop: Loop) -> list[str]:
    parts = [network_text(loop.controller)] if loop.controller else []
    if loop.compensator:
        parts.append(f"of order {len(loop.compensator.A)} on the measured error")
    return [f"controller {' and one '.join(parts)}"] if parts else []


def _signals(loop: Loop, input_: str, names: Sequence[str]) -> str:
    """The ranges of one input's channels, with their rates and durations."""
    ranges, more = getattr(loop, input_), [""] * len(names)
    for _, i, most in (each for each in loop.rates if each.input == input_):
        more[i] += f" at up to {_end(most)} a step"
    for _, i, steps in (each for each in loop.durations if each.input == input_):
        more[i] += f" for the first {steps} steps"
    offsets = loop.offsets("outputs") if input_ == "setpoint" else repeat(Fraction(0))
    rows = [row for row in zip(names, ranges, offsets, more) if row[1] != NOTHING]
    physical = [each.moved(offset) for _, each, offset, _ in rows]
    return _ranges(loop, [row[0] for row in rows], physical, after=[row[3] for row in rows])


def _outside(proof: Proof) -> list[str]:
    """What moves the loop beside the attacker and the noise, and which plant it has."""
    moving = {
        "disturbance": _signals(proof.loop, "disturbance", proof.loop.disturbances),
        "set-point": _signals(proof.loop, "setpoint", proof.loop.outputs),
    }
    return [*(f"{what} {text}" for what, text in moving.items() if text), *_plant(proof)]


def _plant(proof: Proof) -> list[str]:
    if (family := proof.loop.family) is None:
        return ["a plant that differs from the observer's"] if proof.loop.plant else []
    names = [each.name for each in family.parameters]
    box = _ranges(proof.loop, names, family.box)
    if proof.run and isinstance(proof.claim, Attack):
        values = (f"{quoted(name)} = {_end(at)}" for name, at in zip(names, proof.run.parameters))
        own = f"the plant with {', '.join(values)} (its matrices rounded to doubles)"
        return [f"{own}, of those with {box}"]
    return [f"every plant with {box}"]


def quoted(name: str, words: int = 4) -> str:
    """A name from the file, in quotes if it could be read as part of the claim."""
    plainly = len(name.split()) <= words and not re.search(r'[;:"]|[,.] | [\[(]', name)
    return name if plainly else json.dumps(name, ensure_ascii=False)


def _rows_text(loop: Loop, rows: Sequence[Vector]) -> str:
    names = {row: name for name, row in loop.true_outputs.items()}
    names |= dict(zip(axes(len(loop.states))[: loop.declared], loop.states))
    shown = [_limit_text(loop, Limit(names.get(row, "a sum"), row, FREE)) for row in rows[:10]]
    return ", ".join(shown) + (f" and {len(rows) - 10} more" if len(rows) > 10 else "")


def _limits(loop: Loop, limits: Sequence[Limit]) -> str:
    physical = [allowed.moved(loop.offset(row)) for _, row, allowed in limits]
    labels = [_limit_text(loop, limit) for limit in limits]
    return _ranges(loop, [limit.name for limit in limits], physical, labels=labels)


def sizes_text(loop: Loop) -> str:
    """The sizes that a claim's words leave to the file: of the residuals and of the noise."""

    def listed(what: str, names: Sequence[str], values: Sequence[float]) -> str:
        shown = [f"{quoted(name)} {value:.3g}" for name, value in zip(names[:12], values)]
        return f"{what} {', '.join(shown)}{', ...' if len(names) > 12 else ''}"

    def roots(squares: Iterable[Fraction]) -> list[float]:
        return [math.sqrt(min(square, 1e308)) for square in squares]

    noise, parts = loop.noise, []
    if weighed := loop.detector or loop.policy:
        S = definite_inverse(weighed.S_inv)
        parts.append(listed("residual sigma", loop.outputs, roots(r[i] for i, r in enumerate(S))))
    for rule, D, A, B, C in loop.bank:
        read = [i for i, column in enumerate(zip(*D, *B)) if any(column)]
        if len(read) == 1 == len(D) and not B:
            sigma = roots([rule.S[0][0] / D[0][read[0]] ** 2])
            parts.append(
                listed(f"unit of the {rule.kind} threshold", [loop.outputs[read[0]]], sigma)
            )
        elif read:
            gain = max(abs(entry) for row in (*D, *A, *B, *C) for entry in row)
            sigma = min(roots(row[i] for i, row in enumerate(rule.S)))
            parts.append(
                f"{rule.kind} on signals of order {len(A)}, with entries up to {number(gain, 3)}, "
                f"sigma from {sigma:.3g}"
            )
    for what, names, factor, bound in (
        ("process", loop.states, noise.G, noise.process_bound),
        ("input", (*loop.inputs, *loop.disturbances), noise.J, noise.input_bound),
        ("sensor", loop.outputs, noise.H, noise.sensor_bound),
    ):
        if what == "input" and not (factor or bound):
            continue
        if noise.mode == "gaussian":
            label, values = f"{what} sigma", roots(dot(row, row) for row in factor)
        elif noise.mode == "bounded":
            label, values = f"{what} noise up to", list(map(float, bound))
        else:
            break
        # The user never named the states of a delay line or a transfer function.
        own = names[: loop.declared] if what == "process" else names
        if own:
            parts.append(listed(label, own, values))
        if most := max(values[len(own) :], default=0):
            parts.append(f"{label} {most:.3g} on the noisiest unnamed state")
        elif what == "process" and not own:
            parts.append("no process noise")
    return "; ".join(parts)


def _limit_text(loop: Loop, limit: Limit) -> str:
    """What the limit's row is. Its name is only a label, and never stands for a state."""
    terms = [(quoted(state), weight) for state, weight in zip(loop.states, limit.row) if weight]
    if terms == [(quoted(limit.name), 1)]:
        return terms[0][0]
    if limit.name not in loop.states and loop.true_outputs.get(limit.name) == limit.row:
        return quoted(limit.name)
    shown = [state if weight == 1 else f"{number(weight)} {state}" for state, weight in terms]
    total = " + ".join(shown if len(shown) <= 6 else [*shown[:5], f"{len(shown) - 5} more terms"])
    total = total.replace("+ -", "- ")
    return f"({total})" if limit.name in loop.states else f"{quoted(limit.name)} (= {total})"


def network_text(network: "ExactNetwork") -> str:
    sizes = "-".join(map(str, [network.inputs, *(len(layer.weight) for layer in network.layers)]))
    # A large network takes a second to digest, and one result is worded several times.
    if "digest" not in vars(network):
        vars(network)["digest"] = _digest(plain(network_data(network)))
    return f"network {sizes} (weights {vars(network)['digest']})"


def detector_text(loop: Loop) -> str:
    if loop.policy:
        shield = (
            f", shielded by a {_fixed_text(loop)}"
            if loop.detector or loop.envelope or loop.bank
            else ""
        )
        network, most = loop.policy.network, "up to " if loop.policy.network.outputs > 1 else ""
        return f"detector {network_text(network)}, window {most}{loop.policy.max_window}{shield}"
    return _fixed_text(loop)


def _fixed_text(loop: Loop) -> str:
    if loop.envelope:
        plainly = _fixed_text(replace(loop, envelope=None))
        count, digest = len(loop.envelope.rows), _digest(plain(vars(loop.envelope)))
        return f"{plainly}, and {count} limits on running means ({digest})"
    parts = [_rule_text(loop.detector, "")] if loop.detector else []
    for rule, D, A, B, _ in loop.bank:
        read = [quoted(name) for name, column in zip(loop.outputs, zip(*D, *B)) if any(column)]
        parts.append(
            _rule_text(rule, f" on {'a filter of ' * bool(A)}{' and '.join(read) or 'nothing'}")
        )
    return ", and a ".join(parts) or "no detector"


def _rule_text(rule: Rule, on: str) -> str:
    names = [each.name for each in fields(rule) if each.name != "S_inv"]
    settings = ", ".join(f"{name} {number(getattr(rule, name))}" for name in reversed(names))
    return f"{rule.kind} detector{on}, {settings}"


def noise_text(proof: Proof) -> str:
    noise = proof.loop.noise
    if noise.mode == "gaussian":
        # A run has no risk, so the checker does not look at one that its file states.
        bounded = proof.risk is not None and isinstance(
            proof.claim, Safe | Reach | Returns | SafeThroughAlarm
        )
        risk = f", risk {number(proof.risk or 0, 3)}" if bounded else ""
        return f"gaussian noise (kappa {number(noise.kappa, 7)}{risk})"
    return "no noise" if noise.mode == "none" else "bounded noise"


def overrides_text(proof: Proof) -> str:
    def shown(value: object) -> str:
        if isinstance(value, list):
            return " ".join(map(quoted, value))
        return number(value) if isinstance(value, Fraction) else quoted(str(value))

    return ", ".join(f"{quoted(key)} {shown(value)}" for key, value in proof.overrides.items())


def fingerprint(loop: Loop) -> str:
    """Changes when any number of the loop does, the ones that the words leave out too."""
    return _digest(loop_data(loop))


def _digest(data: object) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:12]


def _subject(proof: Proof) -> str:
    text = f"Loop {quoted(proof.loop.name)} ({fingerprint(proof.loop)})"
    return f"{text}, said to be asked with {overrides_text(proof)}" if proof.overrides else text


def unit(loop: Loop, name: str) -> str:
    """What follows a value of this signal."""
    return f" {quoted(loop.units[name], 2)}" if name in loop.units else ""


def _physical(
    loop: Loop,
    kind: Literal["states", "inputs", "outputs"],
    ranges: Sequence[Range],
    skip: Range | None = None,
) -> str:
    rows = [row for row in zip(getattr(loop, kind), ranges, loop.offsets(kind)) if row[1] != skip]
    return _ranges(loop, [row[0] for row in rows], [each.moved(offset) for _, each, offset in rows])


def _ranges(
    loop: Loop,
    names: Sequence[str],
    ranges: Sequence[Range],
    skip: Range | None = None,
    labels: Sequence[str] = (),
    after: Sequence[str] = (),
) -> str:
    shown = [
        f"{label} in [{_end(each.low)}, {_end(each.high)}]{unit(loop, name)}{more}"
        for name, label, each, more in zip(
            names, labels or map(quoted, names), ranges, after or repeat("")
        )
        if each != skip
    ]
    return ", ".join(shown if len(shown) <= 12 else [*shown[:10], f"{len(shown) - 10} more"])
