"""Untrained agents of the right sizes."""

from dataclasses import replace

import numpy as np

from stealthbound.models import Range
from stealthbound.models.adaptive import BETAS, DetectorPolicy
from stealthbound.models.network import Layer, Network
from stealthbound.models.runs import TrainedRun
from stealthbound.models.simulation.arena import Spaces


def random_actor(space, rng):
    low, high = (space.low, space.high) if len(space.low) else (-np.ones(1), np.ones(1))
    hidden = Layer.of(rng.normal(size=(6, len(space.view))) / space.view, rng.normal(size=6), 0)
    weight = rng.normal(size=(len(low), 6)) * (high - low)[:, None] / 20
    return Network([hidden, Layer.of(weight, low + (high - low) * 0.4, low, high)])


def random_run(model, seed=0, betas=BETAS, finished=False, shield=(), **settings):
    """A model with no preferred region gets a tenth of its safe set."""
    if model.preferred is None:
        model = replace(model, preferred=tuple(Range(a / 10, b / 10) for a, b in model.safe))
    rng, spaces = np.random.default_rng(seed), Spaces.of(model, 50, betas, shield)
    return TrainedRun(
        model,
        random_actor(spaces.attacker, rng),
        DetectorPolicy(random_actor(spaces.detector, rng), betas, shield=shield),
        random_actor(spaces.controller, rng),
        {"steps": 50, "noise": "gaussian"} | settings,
        [{"round": seed}],
        finished,
    )
