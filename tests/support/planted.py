"""Agents with planted weights, whose right scores are known."""

import numpy as np

from stealthbound.models import load_model
from stealthbound.models.adaptive import BETAS, DetectorPolicy
from stealthbound.models.network import Layer, Network
from stealthbound.models.runs import TrainedRun
from stealthbound.models.simulation.arena import Spaces

HISTORY = [
    {"episodes": 10, "attack_success": 0.1, "detector_far": 0.2},
    {"episodes": 20, "attack_success": None, "detector_far": 0.1, "detector_tpr": 0.7},
    {"episodes": 30, "attack_success": 0.9, "detector_far": 0.04, "controller_reward": -3},
]


def mean_detector(model, level):
    """Alarms when the first sensor's quick running mean is `level` deviations from zero."""
    m, beta = len(model.outputs), BETAS[0]
    row = np.eye(4 * m)[2 * m] / np.sqrt(model.S[0, 0] * beta / (2 - beta))
    excess = Layer.of([row, -row], -level, low=0)
    return DetectorPolicy(Network([excess, Layer.of([[-1e12, -1e12]], 1e3, low=0)]))


def planted_run(name="ttc", action=1.548, level=2.054):
    """A constant attacker, a two-sided test of the running mean, and the gain K."""
    model = load_model(name)
    space = Spaces.of(model, 100).attacker
    attacker = Network([Layer.of(np.zeros((len(space.low), len(space.view))), action)])
    controller, settings = Network([Layer.of(-model.K)]), {"steps": 100, "noise": "gaussian"}
    return TrainedRun(
        model, attacker, mean_detector(model, level), controller, settings, HISTORY, True
    )
