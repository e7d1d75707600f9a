"""The questions, each a function from a model to a frozen result."""

from ..proofs import CheckResult
from .auditing import AuditResult, audit
from .certification import Approach, CertifyResult, certify
from .comparing import CompareResult, compare
from .designing import DesignResult, design
from .exposure import ChannelsResult, channels
from .invariance import InvariantResult, invariant
from .matching import check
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
