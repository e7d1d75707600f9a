"""The solver's pushes that an attacker is finished on. No clock limits the search for them."""

from dataclasses import replace

from ..models import Model
from ..models.runs import TrainedRun
from ..models.simulation.variants import nominal_plant
from ..verify.conic.solver import one_child
from ..verify.engine import Budget
from ..verify.exact_loop import exact_loop
from ..verify.policy.engine import beam_for
from ..verify.seeds.scripts import Script, hardest, script_of, soonest

_LONGEST = 1000
"""Steps in a push. Each costs the network a unit."""
_LIMITS = 2
"""So many of the limits are attacked through a learned detector, on both sides."""


def pushes_against(model: Model, steps: int, allowed: int) -> list[Script]:
    """On the model's fixed detectors: the quickest attack, and the hardest pushes that end with the
    episode, at the deadline, and early, while the start still counts."""
    last = min(steps, _LONGEST)
    ends = sorted({last, min(allowed, last), max(last // 3, 1)})
    with one_child():
        found = [soonest(model, steps), *(each for k in ends for each in hardest(model, k))]
    return [each for each in found if each and len(each.actions)]


def pushes_through(run: TrainedRun, steps: int) -> list[Script]:
    """On the run's learned detector: the hardest push that its shield allows, and those that the
    audit's search gets through the network."""
    model, last = nominal_plant(run.defended), min(steps, _LONGEST)
    loop = exact_loop(model)
    with one_child():
        guides = hardest(replace(model, policy=None) if run.shield else run.model, last, _LIMITS)
        beam, names = beam_for(loop, Budget()), {each.face[0] for each in guides}
        pushes = [(face, beam.push(face, last)) for face in loop.faces if face.name in names]
    found = [
        script_of(model, loop, push.run, face, "policy", whole=True)
        for face, push in pushes
        if push and push.run.steps
    ]
    return [*guides[:1], *filter(None, found)]
