"""The loop's equations. Everything that runs, replays, encodes or bounds a loop reads them here.

    c_k      = -K xhat_k, or -K (xhat_k + M r_k) where M is given; plus a compensator's part
    u_k      = clip(c_k)
    ua_k     = clip(u_k + au_k)
    y_k      = C x_k + D ua_k + F d_k + v_k + ay_k
    r_k      = y_k - C xhat_k - D u_k
    x_k+1    = A x_k + [B E] ((ua_k, d_k) + n_k) + w_k       at the true plant's A, B and E
    xhat_k+1 = A xhat_k + B u_k + L r_k

`blocks` is a `Loop` in exact numbers, or a `Model` in doubles: they have the same attributes, and
their matrices and networks pass through untouched. Certificates index the states and inputs by
position, so a new block adds its own after these.
"""

from collections.abc import Sequence
from typing import Any

from .diagram import Apply, Clip, Diagram, Noise, Stack, State, Sum, Term, Test, Within
from .exact import FREE, NOTHING, Range, axes


def wire(blocks: Any, noise: Noise | None = None) -> Diagram:
    """With no `noise`, w and v may be anything, and w includes what n does."""
    diagram = Diagram()
    _noise(diagram, blocks, noise)
    for block in (_plant, _observer, _controller, _compensator, _detectors):
        block(diagram, blocks)
    return diagram


def _noise(diagram: Diagram, blocks: Any, noise: Noise | None) -> None:
    for name, signal, size, factor, bounds in (
        ("process", "w", len(blocks.A), noise and noise.G, noise and noise.process_bound),
        ("sensor", "v", len(blocks.C), noise and noise.H, noise and noise.sensor_bound),
    ):
        gaussian = noise and noise.mode == "gaussian"
        diagram.signals[signal] = Sum(Term(name, factor if gaussian else None))
        if gaussian and factor:
            diagram.inputs[name] = [None] * len(factor[0])
        elif noise and noise.mode == "bounded":
            diagram.inputs[name] = [Range(-most, most) for most in bounds or ()]
        else:
            diagram.inputs[name] = [NOTHING if noise else FREE] * size
    if noise and (noise.J or noise.input_bound):
        ranges = [Range(-most, most) for most in noise.input_bound]
        diagram.inputs["input_noise"] = [None] * len(noise.J[0]) if noise.J else ranges
        diagram.signals["n"] = Sum(Term("input_noise", noise.J or None))


def _plant(diagram: Diagram, blocks: Any) -> None:
    """The plant, and the attacker on both sides of it."""
    diagram.states["x"] = State("plant", len(blocks.A), "x_next", blocks.initial)
    diagram.inputs["actuator_attack"] = blocks.actuator_attack
    diagram.inputs["sensor_attack"] = blocks.sensor_attack
    plant, p = blocks.plant or blocks, len(blocks.input_limits)
    direct, driving = _feedthrough("ua", blocks.D), {"ua": plant.B}
    if blocks.disturbance:
        diagram.inputs["disturbance"], driving["disturbance"] = blocks.disturbance, plant.E
        direct += _feedthrough("disturbance", blocks.F)
    pushes = [Term(source, matrix) for source, matrix in driving.items()]
    if "n" in diagram.signals:
        picks = axes(p + len(blocks.disturbance))
        for (source, matrix), rows in zip(driving.items(), (picks[:p], picks[p:])):
            diagram.signals[f"n_{source}"] = Sum(Term("n", rows))
            pushes.append(Term(f"n_{source}", matrix))
    diagram.signals.update(
        pushed=Sum(Term("u"), Term("actuator_attack")),
        ua=Clip("pushed", blocks.input_limits),
        measured=Sum(Term("x", blocks.C), *direct, Term("v")),
        y=Sum(Term("measured"), Term("sensor_attack")),
        x_next=Sum(Term("x", plant.A), *pushes, Term("w")),
    )


def _observer(diagram: Diagram, blocks: Any) -> None:
    error = blocks.initial_error
    diagram.states["xhat"] = State("observer", len(blocks.A), "xhat_next", error, error and "x")
    diagram.signals.update(
        predicted=Sum(Term("xhat", blocks.C), *_feedthrough("u", blocks.D)),
        r=Sum(Term("y"), Term("predicted", None, -1)),
        correction=Sum(Term("r", blocks.L)),
        xhat_next=Sum(Term("xhat", blocks.A), Term("u", blocks.B), Term("correction")),
        estimate=Sum(Term("xhat"), *([] if blocks.M is None else [Term("r", blocks.M)])),
    )


def _controller(diagram: Diagram, blocks: Any) -> None:
    network = blocks.controller
    diagram.signals.update(
        command=Apply("estimate", network) if network else Sum(Term("estimate", blocks.K, -1)),
        u=Clip("command", blocks.input_limits),
    )


def _compensator(diagram: Diagram, blocks: Any) -> None:
    if blocks.setpoint:
        diagram.inputs["setpoint"] = blocks.setpoint
    if not blocks.compensator:
        return
    (A, B, C, D, E), signals = blocks.compensator, diagram.signals
    signals["error"] = Sum(*[Term("setpoint")] * bool(blocks.setpoint), Term("y", None, -1))
    signals["feedback"] = signals["command"]
    signals["command"] = Sum(
        Term("feedback"), *[Term("xc", C)] * bool(A), *_feedthrough("error", D)
    )
    if A:
        diagram.states["xc"] = State("controller", len(A), "xc_next")
        signals["windup"] = Sum(Term("u"), Term("command", None, -1))
        signals["xc_next"] = Sum(Term("xc", A), Term("error", B), *_feedthrough("windup", E))


def _detectors(diagram: Diagram, blocks: Any) -> None:
    if any(each != FREE for each in blocks.output_limits):
        diagram.tests.append(Test("reading", ("y",), Within(blocks.output_limits)))
    if blocks.whole_residual_rule:
        diagram.tests.append(Test("detector", ("r",), blocks.whole_residual_rule))
    for i, (rule, D, A, B, C) in enumerate(blocks.bank):
        z, f = f"tested{i}", f"filter{i}"
        diagram.signals[z] = Sum(Term("r", D), *[Term(f, C)] * bool(A))
        diagram.tests.append(Test("detector", (z,), rule))
        if A:
            diagram.states[f] = State("detector", len(A), f"{f}_next")
            diagram.signals[f"{f}_next"] = Sum(Term(f, A), Term("r", B))
    if policy := blocks.policy:
        means = _running_means(diagram, "policy", policy.betas, len(blocks.C))
        filtered = [f"tested{i}" for i, test in enumerate(blocks.bank) if test.A]
        view = Stack("r", "y", *means, *filtered[: policy.filters])
        diagram.signals.update(view=view, choice=Apply("view", policy.network))
        diagram.tests.append(Test("policy", ("r", "choice"), policy))
    if envelope := blocks.envelope:
        means = _running_means(diagram, "envelope", envelope.betas, len(blocks.C))
        diagram.signals.update(means=Stack("r", *means), fenced=Sum(Term("means", envelope.rows)))
        diagram.tests.append(Test("envelope", ("fenced",), Within(envelope.ranges)))


def _running_means(diagram: Diagram, owner: str, betas: Sequence[Any], size: int) -> list[str]:
    """The signals f_k = (1 - beta) f_k-1 + beta r_k, from f_-1 = 0."""
    names = [f"{owner}_mean{i}" for i in range(len(betas))]
    for name, beta in zip(names, betas):
        diagram.states[name] = State("detector", size, f"{name}_next")
        diagram.signals[f"{name}_next"] = Sum(Term(name, None, 1 - beta), Term("r", None, beta))
    return [f"{name}_next" for name in names]


def _feedthrough(source: str, D: Any) -> list[Term]:
    """A matrix of zeros makes no connection, so a signal may then go round the other way."""
    return [Term(source, D)] if any(any(row) for row in D) else []
