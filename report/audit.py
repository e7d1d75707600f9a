"""An audit as plain lines."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from . import detector_audit, recovery_audit
from .text import certified

if TYPE_CHECKING:
    from ..verify.questions.audit import AuditResult


def audited(result: AuditResult) -> Iterator[str]:
    yield from certified(result.certification)
    if result.detector:
        yield ""
        yield from detector_audit.lines(result.detector)
    if result.recovery:
        yield ""
        yield from recovery_audit.lines(result.recovery)
    if result.attack_share is not None:
        yield ""
        yield (
            f"ATTACKER: against the fixed detector, with no noise, the trained attacker reaches "
            f"{result.attack_share:.0%} of the proved worst case."
        )
