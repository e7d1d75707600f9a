"""Prove every recovery from the stealthy runs, or find one that fails."""

from dataclasses import dataclass
from functools import partial

from ...models import Model
from ...models.network import Network
from ...models.simulation.failover import failover_of
from ...proofs.alarm.failover import Failover
from ...proofs.kernel.exact import Rejected
from ...proofs.kernel.loop import Loop
from ..conic import supervise
from ..engine import Budget
from ..exact_loop import exact_matrix, exact_network, exact_ranges
from .covering import Covered, cover
from .failures import Failure, find_failure
from .settings import FIRST_AIMS
from .starts import Stuck

RECOVERY_CONTROLLER = "recovery_controller"
"""The override that a proof records if a network recovers, and not the model's controller."""


@dataclass
class Recoveries:
    """At most one of the two is found. `reason` says why there is no proof."""

    covered: Covered | None = None
    failure: Failure | None = None
    reason: str = ""


def exact_failover(model: Model, controller: Network | None = None) -> Failover:
    own = failover_of(model)
    return own._replace(
        limits=exact_ranges(own.limits),
        gains=tuple(map(exact_matrix, own.gains[: own.length])),
        target=exact_ranges(own.target),
        controller=controller and exact_network(controller),
    )


def decide_recoveries(loop: Loop, failover: Failover, horizon: int, budget: Budget) -> Recoveries:
    found, hint = Recoveries(), Stuck("", range(horizon + 1))

    def prove() -> None:
        nonlocal hint
        try:
            found.covered = cover(loop, failover, horizon, part, partial(attack, FIRST_AIMS))
        except Stuck as stuck:
            hint, found.reason = stuck, f"after an alarm at step {stuck.steps[-1]}, {stuck}"
        except Rejected as rejection:
            found.reason = f"the checker rejected what the search found: {rejection}"

    def attack(aims: int | None = None) -> Failure | None:
        found.failure = find_failure(loop, failover, horizon, hint, part, aims)
        return found.failure

    # What is left is for the check of a proof, or for the search for a failure.
    found.reason = supervise(prove, part := budget.share(0.7)) or found.reason
    if not (found.covered or found.failure):
        supervise(attack, part := budget.share(0.9))
    return found
