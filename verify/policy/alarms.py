"""False-alarm rates, measured on attack-free runs."""

import numpy as np

from ...models import Model
from ...models.rates import Rate, wilson
from ...models.simulation import draw_noise
from ...models.stepper import Stepper

RUNS, STEPS = 1000, 1000


def false_alarms(model: Model) -> Rate:
    """The share of alarms in a million steps under Gaussian noise, once the means have settled.

    Every model meets the same noise. Alarms come in bursts, so the interval is Wilson's for as many
    independent steps as would give the spread seen between the runs.
    """
    rng, rest = np.random.default_rng(0), np.zeros((RUNS, len(model.states)))
    betas = [beta for each in (model.policy, model.envelope) if each for beta in each.betas]
    warm = int(min(5 / min([0.025, *betas]), 5 * STEPS))
    loop, hits = Stepper(model, rest, rest), np.zeros(RUNS)
    with np.errstate(all="ignore"):
        for k in range(warm + STEPS):
            w, v = (
                draw_noise(model, key, "gaussian", rng, (RUNS,)) for key in ("process", "sensor")
            )
            hits += loop.step(w=w, v=v).alarm & (k >= warm)
    rate, variance = float(hits.mean()) / STEPS, float(np.var(hits / STEPS, ddof=1)) / RUNS
    count = min(rate * (1 - rate) / variance, RUNS * STEPS) if hits.std() else RUNS
    return wilson(rate, count)
