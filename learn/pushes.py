"""The solver's pushes that an attacker is finished on. No clock limits the search for them."""

import math

from ..models import Model
from ..models.runs import TrainedRun
from ..models.simulation.variants import nominal_plant
from ..verify.conic.solver import one_child
from ..verify.engine import Budget
from ..verify.exact_loop import exact_loop
from ..verify.policy.engine import beam_for
from ..verify.seeds.scripts import Script, hardest, script_of, soonest
from ..verify.synthesis.pushes import Pushes, share_of

_LONGEST = 1000
"""Steps in a push. Each costs the network a unit."""
_MOST_FACES = 2
_LARGE = 150
"""With more states than this, the filters' included, a face can take minutes, so one must do."""
_NEAR = 0.95
"""A face is left out once a push has this share of the most that the shield allows there."""


def pushes_against(model: Model, steps: int, allowed: int) -> list[Script]:
    """On the model's fixed detectors: the quickest attack, and the hardest pushes that end with the
    episode, at the deadline, and early, while the start still counts."""
    last = min(steps, _LONGEST)
    ends = sorted({last, min(allowed, last), max(last // 3, 1)})
    with one_child():
        found = [soonest(model, steps), *(hardest(model, k) for k in ends)]
    return [each for each in found if each and len(each.actions)]


def pushes_through(run: TrainedRun, steps: int) -> list[Script]:
    """On the run's learned detector: those that the audit's search gets through the network, face
    by face, from the one that its shield guards least."""
    model, last = nominal_plant(run.defended), min(steps, _LONGEST)
    loop, furthest, found = exact_loop(model), -math.inf, []
    guide = model if run.shield else run.model
    with one_child():
        estimates = Pushes(guide, last)
        bounds = {face: estimates.share(face, guide.detectors) for face in loop.faces}
        beam = beam_for(loop, Budget())
        large = sum(each.size for each in loop.diagram.states.values()) > _LARGE
        ranked = sorted(bounds, key=lambda each: -round(bounds[each], 3))
        for face in ranked[: 1 if large else _MOST_FACES]:
            if run.shield and furthest > _NEAR * bounds[face]:
                break
            if (through := beam.push(face, last)) and through.run.steps:
                furthest = max(furthest, share_of(face, through.values.max()))
                found.append(script_of(model, loop, through.run, face, "policy", whole=True))
    return [each for each in found if each]
