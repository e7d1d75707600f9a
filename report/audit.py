"""An audit as plain lines."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

from . import detector_audit, recovery_audit
from .headlines import UNTIL_ALARM, headline
from .text import certified
from .through_alarm import guarded

if TYPE_CHECKING:
    from ..verify.questions.audit import AuditResult
    from ..verify.questions.through_alarm import ThroughAlarmResult


def audited(result: AuditResult) -> Iterator[str]:
    if hasattr(result.certification, "failover"):
        yield from guarded(cast("ThroughAlarmResult", result.certification))
    else:
        first, *rest = certified(result.certification)
        if result.uncovered and result.verdict == "safe":
            word, _, said = first.partition(": ")
            first = headline(UNTIL_ALARM if word == "SAFE" else word, said[:-1], result.uncovered)
        yield from (first, *rest)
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
