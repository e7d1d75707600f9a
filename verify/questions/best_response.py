"""A detector's best response from an attacker who knows the state: the furthest silent run."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...models import InputError, Model
from ...models.linalg import Array
from ...models.simulation.variants import nominal_plant
from ...proofs.formats.write import float_up
from ...proofs.kernel.exact import Rejected
from ...proofs.kernel.loop import Face, Loop
from ...proofs.kernel.replay import Run, settled, stealthy_states
from ...proofs.kernel.scaled import Scaled, TooClose
from ..attacks.witness import Inputs, shortened
from ..conic.solver import one_child
from ..engine import Budget, OutOfTime
from ..exact_loop import exact_loop
from ..policy.beam import Beam
from ..policy.engine import PolicyEngine, beam_for
from ..seeds.scripts import Script, script_of
from ..seeds.worst_case import push
from ..synthesis.pushes import faces_that_matter, share_of

_MOST_FACES = 2
"""The limits that are attacked, from the one with the highest bound, until one is crossed."""


@dataclass(frozen=True, eq=False)
class SilentPush:
    """How far runs with no noise and no alarm go, as a share of the limit: 1 is its edge."""

    proved: float
    """No such run goes further. Infinite if there is no bound."""
    found: float | None = None
    """A run that was replayed exactly goes this far. The rest are about that run."""
    name: str | None = None
    value: float | None = None
    limit: float | None = None
    """The limited quantity, how far it goes and its limit, in physical units."""
    unsafe_step: int | None = None
    """Where it first is outside the safe set, if it gets there."""
    excursion: Array | None = None
    """Its share of the nearest limit, by step."""
    script: Script | None = None

    @property
    def caught(self) -> bool | None:
        """Whether every attack that leaves the safe set raises an alarm first. None if open."""
        return False if self.unsafe_step is not None else True if self.proved < 1 else None

    def as_dict(self) -> dict[str, Any]:
        shown = ("found", "name", "value", "limit", "unsafe_step", "caught")
        proved = self.proved if math.isfinite(self.proved) else None
        return {"proved": proved} | {key: getattr(self, key) for key in shown}


def silent_push(model: Model, horizon: int, budget: Budget) -> SilentPush:
    """For the model's detectors, fixed or learned. With ranges of parameters, it is about the
    nominal plant. If time runs out, the bound is looser or the run is missing."""
    model = nominal_plant(model)
    loop = exact_loop(model)
    faces = faces_that_matter(loop)
    rows = [face.row for face in faces]
    upper = PolicyEngine().extent(loop, rows, horizon, budget.share(0.7), True).upper
    bounds = {face: np.array([float_up(each) for each in row]) for face, row in zip(faces, upper)}
    shares = {face: share_of(face, float(each.max())) for face, each in bounds.items()}
    best = SilentPush(max(shares.values()))
    with suppress(OutOfTime), budget.searching(), one_child(), np.errstate(all="ignore"):
        beam = beam_for(loop, budget) if loop.policy else None
        for face in sorted(faces, key=lambda each: -shares[each])[:_MOST_FACES]:
            if best.caught is False or (best.found or -math.inf) > 0.99 * shares[face]:
                break
            found = hardest_push(loop, face, peak_steps(bounds[face]), beam)
            if found and (best.found is None or share_of(face, found[0]) > best.found):
                best = _with_run(best, model, loop, face, *found)
    return best


def peak_steps(bounds: Array) -> list[int]:
    """The steps to aim at: where the bound is highest, and the last."""
    last = len(bounds) - 1
    peak = min(max(int(bounds.argmax()), 1), last)  # a run of one step holds its start too
    return [k for k in {peak if bounds.max() > 1.01 * bounds[last] else last, last} if k]


def hardest_push(
    loop: Loop, face: Face, steps: Iterable[int], beam: Beam | None
) -> tuple[float, Run] | None:
    """The most that the face's row reaches in an exact replay, and that run. A loop with a policy
    needs its beam."""
    runs: list[tuple[float, Run]] = []
    for step in steps:
        if beam and (found := beam.push(face, step)):
            runs.append((found.values.max(), shortened(found.run, int(found.values.argmax()))))
        elif not beam and (solved := push(loop, face, step)) and (run := solved.run()):
            runs.append((solved.value, run))
    for _, run in sorted(runs, key=lambda each: -each[0]):
        with suppress(Rejected, TooClose):
            end = settled(partial(stealthy_states, loop, run))[-1]
            return float(Scaled.of(face.row).dot(end).entry(0)), run
    return None


def script_for(model: Model, loop: Loop, run: Run, face: Face) -> Script | None:
    # A script is scaled to the injections' ranges, so there is none if one is open.
    with suppress(InputError):
        engine = "policy" if loop.policy else "conic"
        return script_of(model, loop, run, face, engine, whole=True) if run.steps else None
    return None


def _with_run(
    bound: SilentPush, model: Model, loop: Loop, face: Face, value: float, run: Run
) -> SilentPush:
    x, offset = Inputs.of(loop, run).play(model).x[0], float(loop.offset(face.row))
    levels = [(each, x @ np.array(each.row, dtype=float)) for each in loop.faces]
    path = np.max([[share_of(each, v) for v in values] for each, values in levels], axis=0)
    # The exact replay decides whether it leaves, and the floats only say when.
    first = int(np.flatnonzero(path > 1).min(initial=run.steps))
    return replace(
        bound,
        found=share_of(face, value),
        name=face.name,
        value=face.sign * (value + offset),
        limit=face.sign * (float(face.level) + offset),
        unsafe_step=first if value > face.level else None,
        excursion=path,
        script=script_for(model, loop, run, face),
    )
