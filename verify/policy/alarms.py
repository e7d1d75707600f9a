"""False-alarm rates, measured on attack-free runs."""

import time

import numpy as np

from ...models import Model
from ...models.simulation.interpreter import Box
from ...models.simulation.run import draw_noise
from ...models.simulation.stepper import Flags, Stepper
from ...models.stats.rates import Rate, wilson
from ..engine import Budget

RUNS, STEPS = 1000, 1000
_LEAST_SECONDS = 1.0
"""Even a spent budget gets this long, so that there is mostly a rate to give."""


def false_alarms(model: Model, budget: Budget | None = None, *, unshielded: bool = False) -> Rate:
    """The share of alarms in a million steps under Gaussian noise, once the means have settled.

    Every model meets the same noise. Alarms come in bursts, so the interval is Wilson's for as many
    independent steps as would give the spread seen between the runs. If the budget runs out, there
    are fewer steps and the interval is wider; with none, it is 0 to 1. `unshielded` counts only
    the policy's own alarms, and readings outside their limits.
    """
    return by_step(quiet_alarms(model, budget)[int(unshielded)])


def quiet_alarms(model: Model, budget: Budget | None = None) -> tuple[Flags, Flags]:
    """Those of `false_alarms`, [step][run]: all of them, and the ones without the shield."""
    rng, rest = np.random.default_rng(0), np.zeros((RUNS, len(model.states)))
    betas = [float(beta) for each in (model.policy, model.envelope) if each for beta in each.betas]
    warm = int(min(5 / min([0.025, *betas]), 5 * STEPS))
    warm = max([warm, *(min(each.window_length, 5 * STEPS) for each in model.detectors)])
    readings = Box(model.output_limits)
    loop, hits = Stepper(model, rest, rest), np.zeros((2, STEPS, RUNS), dtype=bool)
    steps, least = 0, time.monotonic() + _LEAST_SECONDS
    with np.errstate(all="ignore"):
        for k in range(warm + STEPS):
            if budget and budget.spent and time.monotonic() > least:
                break
            w, v = (
                draw_noise(model, key, "gaussian", rng, (RUNS,)) for key in ("process", "sensor")
            )
            step = loop.step(w=w, v=v)
            if k >= warm:
                own = model.policy and loop.batch.monitor.verdicts[0].alarm
                hits[0, steps] = step.alarm
                hits[1, steps] = step.alarm if own is None else own | readings.excludes(step.y)
                steps += 1
    return hits[0, :steps], hits[1, :steps]


def by_run(alarms: Flags, steps: int) -> Rate:
    """The chance of an alarm within so many steps, from runs [step][run] that are no shorter."""
    whole = len(alarms) // steps
    spoiled = alarms[: whole * steps].reshape(whole, steps, -1).any(axis=1)
    return Rate.grouped(spoiled.sum(axis=0), whole)


def by_step(alarms: Flags) -> Rate:
    steps, hits = len(alarms), alarms.sum(axis=0)
    if not steps:
        return Rate(0.0, 0.0, 1.0)
    rate, variance = float(hits.mean()) / steps, float(np.var(hits / steps, ddof=1)) / RUNS
    count = min(rate * (1 - rate) / variance, RUNS * steps) if hits.std() else RUNS
    return wilson(rate, count)
