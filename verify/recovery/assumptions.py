"""Which assumptions of a recovery's audit the supervisor that is deployed does not provide."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...models import Model
from ...models.linalg import Array
from ...models.simulation.supervisor import recovery_of
from ..results import Verdict
from .audit import RecoveryAudit


def as_deployed(
    audit: RecoveryAudit, model: Model, reach: tuple[Array, Array] | None
) -> RecoveryAudit:
    """A `safe` stands only if the guard provides what it assumes. `reach` has the proved lower and
    upper bounds on the stealthy runs, [step][state], as physical values."""
    if audit.verdict is not Verdict.SAFE or not (broken := list(_broken(audit, model, reach))):
        return audit
    reason = f"its proof assumes what the guard does not provide: {'; '.join(broken)}"
    return replace(audit, verdict=Verdict.UNKNOWN, reason=reason, conditional=True)


def _broken(audit: RecoveryAudit, model: Model, reach: tuple[Array, Array] | None) -> Iterator[str]:
    held = [
        ", ".join(name for name, ends in zip(names, ranges) if any(ends))
        for names, ranges in (
            (model.inputs, model.actuator_attack),
            (model.outputs, model.sensor_attack),
        )
    ]
    if held[0]:
        yield f"the attack on {held[0]} goes on after the alarm"
    if held[1]:
        age = recovery_of(model).age
        yield f"forged readings of {held[1]} older than {age} steps stay in the estimate"
    if audit.estimate_sigma and any(3 * s > e for s, e in zip(audit.estimate_sigma, audit.error)):
        yield "noise alone often makes the estimate err by more than is assumed"
    if not audit.hands_back_inside:
        yield "the supervisor may hand back before the state is in the region"
    declared = slice(model.declared)
    low, high = (np.array(audit.start, dtype=float).T + model.offset("states"))[:, declared]
    if reach is None or (reach[0] < low).any() or (reach[1] > high).any():
        yield "it is not proved that the alarm comes while the state is in the start set"
