"""Released names of this package that are defined among the questions."""

from ..questions.detector_audit import DetectorAudit, audit_detector

__all__ = ["DetectorAudit", "audit_detector"]
