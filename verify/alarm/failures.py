"""Look for a run that is silent, then loud, and does not recover. Doubles search; the checker's
replay decides."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from ...models import simulate
from ...models.linalg import Array
from ...models.simulation.guarded import FailoverLoop
from ...models.simulation.interpreter import Box
from ...proofs.alarm.failover import Failover
from ...proofs.alarm.failure import replay_failure
from ...proofs.kernel.claims import FailsThroughAlarm
from ...proofs.kernel.exact import FREE, ZERO, Range, Rejected, Vector, axes, decimal
from ...proofs.kernel.loop import Loop
from ...proofs.kernel.replay import Run
from ..attacks.schedule import on_schedule
from ..attacks.witness import Inputs, furthest, guarded_model, shortened
from ..engine import Budget
from ..engine_choice import certifying_engine
from .settings import LOUD, REPLAYS, TAILS
from .starts import Stuck

_ATTACKS = ("sensor_attack", "actuator_attack")
Failure = tuple[FailsThroughAlarm, Run]


def find_failure(
    loop: Loop, failover: Failover, horizon: int, hint: Stuck, budget: Budget, most: int | None
) -> Failure | None:
    """One that leaves the safe set, if any is found; or else one that is late. `most` limits
    the stealthy runs that are tried."""
    rng, late = np.random.default_rng(0), None
    aims = list(_aims(loop, failover, horizon, hint))[:most]
    for done, (row, step) in enumerate(aims):
        budget.report("searching for a failed recovery", done, len(aims))
        budget.left()
        if not (silent := furthest(certifying_engine(loop), loop, row, step, budget).run):
            continue
        tails = [_continued(loop, silent, horizon + failover.length, rng, i) for i in range(TAILS)]
        for claim, run in _failing(loop, failover, horizon, tails)[:REPLAYS]:
            if late and not claim.leaves:
                break
            with suppress(Rejected):
                replay_failure(loop, claim, run)
                if claim.leaves:
                    return claim, run
                late = claim, run
        if late and done >= len(loop.faces):
            break
    return late


def _aims(
    loop: Loop, failover: Failover, horizon: int, hint: Stuck
) -> Iterator[tuple[Vector, int]]:
    """Rows to push along in silence, and until which step."""
    A, rows = np.array(loop.A, dtype=float), []
    if hint.x is not None and hint.x.any():
        sizes = np.abs([float(max(-low, high)) for low, high in failover.target])
        rows.append(
            hint.x / np.where((sizes > 0) & (sizes < np.inf), sizes, np.abs(hint.x).max()) ** 2
        )
    faces = np.array([face.row for face in loop.faces], dtype=float)
    # Where the state would coast to matters more than where it is.
    rows += [*faces @ np.linalg.matrix_power(A, failover.latency + 2), *faces]
    for unit, ends in zip(np.array(axes(len(A)), dtype=float), failover.target):
        rows += [sign * unit for sign, end in zip((-1, 1), ends) if abs(end) != math.inf]
    exact = (
        tuple(decimal(float(f"{e:.4g}")) for e in row / np.abs(row).max())
        for row in rows
        if 0 < np.abs(row).max() < np.inf
    )
    distinct = list(dict.fromkeys(exact))
    # An attacker with no sensor needs some steps to be heard.
    for step in dict.fromkeys([hint.steps[-1], horizon, max(horizon - 3, 0), horizon // 2, 0]):
        yield from ((row, step) for row in distinct)


def _continued(loop: Loop, silent: Run, steps: int, rng: np.random.Generator, index: int) -> Run:
    """The silent run, and then every input at one end of its range, perhaps turning once."""
    tables, count = {}, steps - silent.steps
    for name, ranges in loop.diagram.inputs.items():
        before = getattr(silent, name)
        columns: list[list[Fraction]] = []
        for j, allowed in enumerate(ranges):
            usual = LOUD[index * len(LOUD) // TAILS] * (
                1 + max((abs(row[j]) for row in before), default=ZERO)
            )
            ends = [
                Fraction(end)
                for end in (allowed or Range(ZERO, ZERO)).meet(
                    FREE if allowed and allowed.bounded else _around(allowed, usual)
                )
            ]
            first, turn = ends[(side := int(rng.integers(2)))], int(rng.integers(1, 24))
            later = ends[1 - side] if index % 2 else first
            if name not in _ATTACKS and index % 4 == 3 and before:
                first = later = before[-1][j] if allowed else ZERO
            columns.append([first if k < turn else later for k in range(count)])
        rows = tuple(zip(*columns)) if columns else ((),) * count
        tables[name] = on_schedule(loop, name, (*before, *rows))
    return replace(silent, **tables)


def _around(allowed: Range | None, size: Fraction) -> Range:
    middle = (allowed or FREE).clip(ZERO)
    return Range(middle - size, middle + size)


def _failing(loop: Loop, failover: Failover, horizon: int, runs: Sequence[Run]) -> list[Failure]:
    """Those that fail in doubles, cut to their claims. The ones that leave come first."""
    model, controller = guarded_model(loop, failover)
    inputs = [Inputs.of(loop, run) for run in runs]
    names = ("x0", "xhat0", *_ATTACKS, "w", "v", "disturbance", "setpoint")
    tables: dict[str, Array] = {
        name: np.array([getattr(each, name) for each in inputs])
        for name in names
        if getattr(inputs[0], name) is not None
    }
    stepper = partial(FailoverLoop, controller=controller)
    played = simulate(model, runs[0].steps, runs=len(runs), stepper=stepper, **tables)  # pyright: ignore[reportArgumentType]
    found: list[Failure] = []
    for run, alarm, x, unsafe in zip(runs, played.first_alarm.tolist(), played.x, played.unsafe):
        after = slice(alarm + 1, alarm + 1 + failover.length)
        leaves = bool(unsafe[after].any())
        if 0 <= alarm <= horizon and (leaves or Box(failover.target).excludes(x[after]).all()):
            steps = alarm + (1 + int(unsafe[after].argmax()) if leaves else failover.length)
            claim = FailsThroughAlarm(failover, alarm, leaves)
            found.append((claim, _ceased(loop, shortened(run, steps), claim)))
    return sorted(found, key=lambda each: not each[0].leaves)


def _ceased(loop: Loop, run: Run, claim: FailsThroughAlarm) -> Run:
    """Without the attack on secured channels, nor on sensors that nobody reads any more."""
    ends = {
        (name, j): claim.failover.latency for name in _ATTACKS for j in claim.failover.secured(name)
    }
    slow = {each[:2] for each in loop.rates}
    idle = (("sensor_attack", i) for i, each in enumerate(loop.sensor_attack) if each.holds(ZERO))
    ends |= {key: 1 for key in idle if key not in slow}
    tables = {
        name: tuple(
            tuple(
                ZERO if k - claim.alarm >= ends.get((name, j), math.inf) else e
                for j, e in enumerate(row)
            )
            for k, row in enumerate(getattr(run, name))
        )
        for name in _ATTACKS
    }
    return replace(run, **tables)
