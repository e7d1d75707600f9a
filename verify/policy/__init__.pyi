from .engine import PolicyEngine as PolicyEngine
from .released import DetectorAudit as DetectorAudit
from .released import audit_detector as audit_detector
from .shield import with_shield as with_shield
