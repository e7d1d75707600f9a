"""Readings and inputs to try the generated code on, for any model: it may have no controller,
no noise and no inputs. The observer plays the plant, driven by residuals that are chosen here."""

from typing import Any

import numpy as np

from ...models.linalg import Array, factor
from ...models.model import Model
from ...models.simulation.interpreter import Box, matrix
from ...models.simulation.variants import bare_loop
from ...proofs.kernel.diagram import Diagram, Sum, Term

_DWELL = 40
"""Inputs and set-points take a new level once in this many steps."""
_MOVE = 10
"""A move of an input takes some output this many standard deviations of its residual away."""
_WIDEST = 1e4
"""An unstable plant with no controller is held within so many times its residuals."""


def residual_factor(model: Model) -> Array:
    """G, such that G times white noise is a usual residual. With no covariance, each sensor's is a
    quarter of the least that one of its tests alarms at."""
    if model.S is not None:
        return factor(model.S)
    sizes = np.full(len(model.outputs), np.inf)
    for rule, D, _, B, _ in model.bank:
        gains = np.abs(np.array([*D, *B], dtype=float)).sum(axis=0)
        with np.errstate(divide="ignore"):
            sizes = np.minimum(sizes, float(rule.threshold) / 4 / gains)
    return np.diag(np.where(np.isfinite(sizes), sizes, 1.0))


def excite(model: Model, r: Array, rng: np.random.Generator, moves: Any) -> tuple[Array, Array]:
    """y and u that have these residuals, all [step][run][entry] and deviations. The linear
    controller acts, if there is one. `moves` scales random steps in the inputs and set-points: one
    number, or [run][1]."""
    return _played(model, r, rng, moves)[:2]


def moves_to_edge(model: Model, steps: int) -> float:
    """The `moves` that take the estimate about as far as the safe set allows. At least 1."""
    quiet = np.zeros((steps, 4, len(model.outputs)))
    x = _played(model, quiet, np.random.default_rng(0), 1)[2]
    rows = np.array([*np.eye(x.shape[-1]), *(each.row for each in model.constraints)], float)
    ends = np.abs(np.array([*model.safe, *(each.range for each in model.constraints)], float))
    sizes = np.where(np.isfinite(ends), ends, 0).max(axis=1)
    share = (np.abs(x @ rows.T).max(axis=(0, 1)) / np.where(sizes > 0, sizes, np.inf)).max()
    return float(np.clip(1 / share, 1, 1e6)) if share > 0 else 1.0


def _played(
    model: Model, r: Array, rng: np.random.Generator, moves: Any
) -> tuple[Array, Array, Array]:
    """y, u and the next estimate."""
    diagram = _driven(model)
    own = [name for name, state in diagram.states.items() if state.block != "plant"]
    outside = ["r", "dither", *["setpoint"] * bool(model.setpoint)]
    wanted = ["y", "u", *(diagram.states[name].next for name in own)]
    step = matrix(diagram, [*outside, *own], wanted).T
    (steps, runs, m), p = r.shape, len(model.inputs)
    sigma = np.linalg.norm(residual_factor(model), axis=1)

    def levels(low: Array, high: Array) -> Array:
        drawn = rng.uniform(low, high, (steps // _DWELL + 1, runs, len(low)))
        return moves * np.repeat(drawn, _DWELL, axis=0)[:steps]

    sizes = _input_sizes(model, sigma)
    drive = [r, levels(-sizes, sizes) + moves * sizes / 10 * rng.standard_normal((steps, runs, p))]
    if model.setpoint:
        box = Box(model.setpoint)
        ends = np.array([box.low, box.high])
        near = [box.clip(sign * _MOVE * sigma) for sign in (-1, 1)]
        drive.append(levels(*np.where(np.isfinite(ends), ends, near)))
    given, found = np.concatenate(drive, axis=-1), np.zeros((steps, runs, step.shape[1]))
    state = np.zeros((runs, len(step) - given.shape[-1]))
    widest = _WIDEST * np.maximum.accumulate(np.maximum(np.abs(r), sigma), axis=0)
    for k in range(steps):
        after = np.hstack([given[k], state]) @ step
        if not model.controlled:
            y = after[:, :m]
            after += (np.clip(y, -widest[k], widest[k]) - y) @ step[:m]
        found[k], state = after, after[:, m + p :]
    return found[..., :m], found[..., m : m + p], found[..., m + p :][..., : len(model.states)]


def _driven(model: Model) -> Diagram:
    """The diagram with the residual as an input, and a dither on the command."""
    diagram = bare_loop(model).diagram
    signals = diagram.signals | {
        "y": Sum(Term("predicted"), Term("r")),
        "u": Sum(Term("command"), Term("dither")),
    }
    del signals["r"]
    inputs = diagram.inputs | {"r": model.output_limits, "dither": model.input_limits}
    return Diagram(diagram.states, inputs, signals)


def _input_sizes(model: Model, sigma: Array) -> Array:
    response, peak = np.zeros_like(model.B), np.zeros(len(model.inputs))
    for _ in range(_DWELL + len(model.states[model.declared or 0 :])):
        response = np.clip(model.A @ response + model.B, -1e100, 1e100)
        peak = np.maximum(peak, (np.abs(model.C @ response + model.D).T / sigma).max(axis=1))
    box = Box(model.input_limits)
    return np.minimum(_MOVE / np.where(peak > 0, peak, _MOVE), (box.high - box.low) / 2)
