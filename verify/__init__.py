"""The questions, each a function from a model to a frozen result.

A name is imported when it is first used, so that one question does not load all the others.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..proofs import CheckResult
    from .auditing import AuditResult, audit
    from .certification import Approach, CertifyResult, certify
    from .checking import check
    from .comparing import CompareResult, compare
    from .designing import DesignResult, design
    from .exposure import ChannelsResult, channels
    from .invariance import InvariantResult, invariant
    from .monitoring import MonitorResult, monitor
    from .playback import SimulateResult, simulate
    from .reachability import ReachResult, reach
    from .results import Evidence, Verdict
    from .setting import Options
    from .synthesis import Attack, AttackResult, attack
    from .tuning import TuneResult, tune

__all__ = [
    "Approach",
    "Attack",
    "AttackResult",
    "AuditResult",
    "CertifyResult",
    "ChannelsResult",
    "CheckResult",
    "CompareResult",
    "DesignResult",
    "Evidence",
    "InvariantResult",
    "MonitorResult",
    "Options",
    "ReachResult",
    "SimulateResult",
    "TuneResult",
    "Verdict",
    "attack",
    "audit",
    "certify",
    "channels",
    "check",
    "compare",
    "design",
    "invariant",
    "monitor",
    "reach",
    "simulate",
    "tune",
]
_HOMES = {
    "..proofs": ("CheckResult",),
    ".auditing": (
        "AuditResult",
        "audit",
    ),
    ".certification": (
        "Approach",
        "CertifyResult",
        "certify",
    ),
    ".comparing": (
        "CompareResult",
        "compare",
    ),
    ".designing": (
        "DesignResult",
        "design",
    ),
    ".exposure": (
        "ChannelsResult",
        "channels",
    ),
    ".invariance": (
        "InvariantResult",
        "invariant",
    ),
    ".checking": ("check",),
    ".monitoring": (
        "MonitorResult",
        "monitor",
    ),
    ".playback": (
        "SimulateResult",
        "simulate",
    ),
    ".reachability": (
        "ReachResult",
        "reach",
    ),
    ".results": (
        "Evidence",
        "Verdict",
    ),
    ".setting": ("Options",),
    ".synthesis": (
        "Attack",
        "AttackResult",
        "attack",
    ),
    ".tuning": (
        "TuneResult",
        "tune",
    ),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(home, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
