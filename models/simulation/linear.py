"""A long run of a linear loop, as one matrix recursion. A step costs two calls into numpy."""

from collections.abc import Mapping

import numpy as np

from ...proofs.kernel.diagram import Within
from ...proofs.kernel.limits import pause
from ..linalg import Array
from ..model import Model
from .batch import weight
from .interpreter import Box, initial_states, linear_maps, matrix

_DOUBT = 8 * np.finfo(float).eps
"""How far two orders of adding may differ, as a share of the terms' sizes."""


def trajectory(F: Array, start: Array, pushes: Array) -> Array:
    """[step][state], where s_k+1 = F s_k + pushes[k]."""
    states, F = np.vstack([start, pushes]), np.ascontiguousarray(F)
    now, *rest = states
    for k, later in enumerate(rest):
        if not k % 64:
            pause()
        later += F.dot(now)
        now = later
    return states


def plainly_succeeds(model: Model, start: Mapping[str, Array], inputs: Mapping[str, Array]) -> bool:
    """Whether the run raises no alarm and ends outside a constraint, by more than rounding could
    change. False says nothing. For a loop with no clip and no network."""
    diagram, first = model.diagram, initial_states(model.diagram, start)
    given = [*diagram.states, *inputs]
    s, d = np.concatenate([first[name] for name in diagram.states]), np.hstack([*inputs.values()])
    update = matrix(diagram, given, [state.next for state in diagram.states.values()])
    states = trajectory(update[:, : len(s)], s, d @ update[:, len(s) :].T)
    path = np.hstack([states[:-1], d])
    sizes = np.abs(path).max(axis=0)
    tested = linear_maps(diagram, given, [name for _, (name,), _ in diagram.tests])
    for (_, (name,), rule), rows in zip(diagram.tests, tested):
        values, doubt = path @ rows.T, _DOUBT * np.abs(rows) @ sizes
        if isinstance(rule, Within):
            box = Box(rule.ranges)
            silent = not (box.excludes(values - doubt) | box.excludes(values + doubt)).any()
        else:
            share = np.max(doubt / np.maximum(np.abs(values).max(axis=0), 1e-300))
            peak = rule.over_blocks(weight(model, name, rule))(values).max()
            silent = peak < float(rule.threshold) * (1 - 2 * share)
        if not silent:
            return False
    x = slice(len(model.states))
    rows = np.array([each.row for each in model.constraints], dtype=float).reshape(-1, x.stop)
    values, doubt = rows @ states[-1, x], _DOUBT * len(d) * np.abs(rows) @ sizes[x]
    box = Box([each.range for each in model.constraints])
    return bool(((values - doubt > box.high) | (values + doubt < box.low)).any())
