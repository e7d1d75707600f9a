"""What the engines know of each kind of detector, in one file for each kind.

The cone program and the formulas are built through objects that the caller passes in, so this
package loads neither Clarabel nor pysmt.
"""

from typing import Any

from ...proofs.kernel.rules import Rule
from .base import NoAlarmSet
from .bound import BoundSet
from .chi2 import ChiSquaredSet
from .cusum import CusumSet
from .cusum_abs import AbsoluteCusumSet, PageSet
from .mewma import MewmaSet

SETS: dict[str, type[NoAlarmSet[Any]]] = {
    "chi2": ChiSquaredSet,
    "cusum": CusumSet,
    "mewma": MewmaSet,
    "bound": BoundSet,
    "cusum-abs": AbsoluteCusumSet,
    "cusum-signed": PageSet,
}


def no_alarm_set(rule: Rule) -> NoAlarmSet[Any]:
    return SETS[rule.kind](rule)
