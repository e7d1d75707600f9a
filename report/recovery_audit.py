"""The audit of a recovery controller as a few plain lines."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from ..proofs.wording import number, recovery_assumptions
from .headlines import headline, left_open
from .text import line

if TYPE_CHECKING:
    from ..verify.recovery.audit import RecoveryAudit

_EVIDENCE = {
    "certificate": "a certificate, checked in exact arithmetic",
    "replay": "a run, replayed in exact arithmetic",
}


def lines(audit: RecoveryAudit) -> Iterator[str]:
    loop, run = audit.statement.loop, audit.statement.run

    def named(values: Iterable[float], digits: int) -> str:
        return ", ".join(f"{name} = {number(v, digits)}" for name, v in zip(loop.states, values))

    if audit.verdict == "safe":
        yield (
            f"SAFE: the controller brings {loop.name} back to its preferred region within "
            f"{audit.steps} steps, and keeps it in the safe set until then."
        )
        yield line("steps", f"at most {audit.proved_steps}; a run took {audit.slowest_seen}")
    elif run and loop.controller:
        yield (
            f"UNSAFE: the controller lets {loop.name} leave its safe set at step {run.steps}."
            if audit.failure == "leaves"
            else f"UNSAFE: the controller does not bring {loop.name} back to its preferred region "
            f"within {audit.steps} steps."
        )
        yield line("from", named(map(float, run.x0), 10))
        outcome = "fails too" if audit.fails_deployed else "does not fail"
        yield line("deployed", f"in {loop.controller.precision}, the same run {outcome}")
    else:
        said = f"the recovery of {loop.name} is neither proved nor broken"
        yield headline("UNKNOWN", left_open(said, audit.reason))
        if audit.conditional:
            yield line("proved", f"under those assumptions, a return in {audit.proved_steps} steps")
        elif audit.slowest_seen:
            yield line("so far", f"the slowest run found took {audit.slowest_seen} steps")
    if not (audit.hands_back_inside or audit.conditional):
        yield line(
            "note",
            "with this much error the supervisor may hand back to K before the state is in the "
            "region. This audit keeps the controller in charge, and does not cover that switch",
        )
    if (sigma := audit.estimate_sigma) and any(3 * s > e for s, e in zip(sigma, audit.error)):
        yield line(
            "note",
            "under the model's Gaussian noise the estimate often errs by more than is assumed "
            f"here: at takeover its standard deviation is {named(sigma, 3)}",
        )
    if audit.reason and audit.verdict != "unknown":
        yield line("open", audit.reason)
    yield line("assumes", "; ".join(recovery_assumptions(loop)))
    if audit.evidence:
        yield line("evidence", _EVIDENCE[audit.evidence])
    if audit.proof:
        yield line("wrote", str(audit.proof))
