"""Gradient-guided search through a network: the method of Frank and Wolfe, with the cone program
as its oracle. Each round linearises the gates about the current run, solves for the best run of
that linear loop, and moves towards it as far as the true loop gains."""

from typing import NamedTuple

import numpy as np

from ...models.model import Array
from ...proofs.kernel.exact import Vector
from ...proofs.kernel.system import Facts
from .float_system import FloatSystem
from .program import Program
from .prover import Prover
from .settings import CAPS, CLIMB_MARGIN, CLIMB_STEPS
from .solver import SolverFailure, Status


class Point(NamedTuple):
    origin: Array
    path: Array
    """[step][s, d]."""


def resting(floats: FloatSystem, origin: Array, steps: int) -> Point:
    """The run from this origin whose inputs are as near zero as they may be."""
    path = np.zeros((steps + 1, floats.width))
    path[:, floats.size :] = np.clip(0.0, *floats.input_ranges.T)
    return Point(origin, floats.follow(origin, path))


def climb(
    prover: Prover,
    row: Vector,
    step: int,
    facts: Facts,
    start: Point | None,
    rounds: int,
    near: Point | None = None,
) -> Point | None:
    """A run that is high along the row at this step. `start` must meet the loop's constraints.
    Without one, the first round is about `near`, which need not."""
    floats, objective = prover.floats, np.array(row, dtype=float)
    if start:
        start = Point(start.origin, floats.follow(start.origin, start.path))
    middle = np.clip(0.0, *floats.origin_ranges.T)
    for _ in range(rounds):
        about = start or near or resting(floats, middle, step)
        try:
            scales = prover.scales.through(step)
            program = Program(floats, scales, step, facts, CLIMB_MARGIN, about=about.path)
            solution = prover.maximise(program, objective)
            if solution.status is Status.UNBOUNDED:
                program = Program(floats, scales, step, facts, CLIMB_MARGIN, CAPS[2], about.path)
                solution = prover.maximise(program, objective)
        except SolverFailure:
            break
        if solution.status is not Status.SOLVED:
            break
        # The resting run need not be stealthy, so the first move goes all the way.
        strides = np.array(CLIMB_STEPS if start else CLIMB_STEPS[:1])[:, None]
        origins = about.origin + strides * (solution.origin - about.origin)
        paths = about.path[:, None] + strides * (solution.path - about.path)[:, None]
        paths = floats.follow(origins, paths)
        best = int(np.nan_to_num(paths[-1, :, : floats.size] @ objective, nan=-np.inf).argmax())
        start = Point(origins[best], paths[:, best])
        if not strides[best, 0]:
            break
    return start if start and np.isfinite(start.path).all() else None
