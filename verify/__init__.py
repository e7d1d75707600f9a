"""The questions, each a function from a model to a frozen result.

A name is imported when it is first used, so that one question does not load all the others.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..proofs import CheckResult
    from .options import Options
    from .questions.attack import Attack, AttackResult, attack
    from .questions.audit import AuditResult, audit
    from .questions.certify import Approach, CertifyResult, certify
    from .questions.channels import ChannelsResult, channels
    from .questions.check import check
    from .questions.compare import CompareResult, compare
    from .questions.design import DesignResult, design
    from .questions.invariant import InvariantResult, invariant
    from .questions.monitor import MonitorResult, monitor
    from .questions.reach import ReachResult, reach
    from .questions.simulate import SimulateResult, simulate
    from .questions.tune import TuneResult, tune
    from .results import Evidence, Verdict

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
    ".questions.audit": (
        "AuditResult",
        "audit",
    ),
    ".questions.certify": (
        "Approach",
        "CertifyResult",
        "certify",
    ),
    ".questions.compare": (
        "CompareResult",
        "compare",
    ),
    ".questions.design": (
        "DesignResult",
        "design",
    ),
    ".questions.channels": (
        "ChannelsResult",
        "channels",
    ),
    ".questions.invariant": (
        "InvariantResult",
        "invariant",
    ),
    ".questions.check": ("check",),
    ".questions.monitor": (
        "MonitorResult",
        "monitor",
    ),
    ".questions.simulate": (
        "SimulateResult",
        "simulate",
    ),
    ".questions.reach": (
        "ReachResult",
        "reach",
    ),
    ".results": (
        "Evidence",
        "Verdict",
    ),
    ".options": ("Options",),
    ".questions.attack": (
        "Attack",
        "AttackResult",
        "attack",
    ),
    ".questions.tune": (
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
