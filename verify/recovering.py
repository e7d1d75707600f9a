"""The public names of `recovery.audit`: does the controller bring the state back?"""

from .checking.matching import recovery_differences
from .recovery.audit import RECOVERY_CLAIMS, RecoveryAudit, audit_recovery

__all__ = ["RECOVERY_CLAIMS", "RecoveryAudit", "audit_recovery", "recovery_differences"]
