from .base import Detector as Detector
from .base import Statistic as Statistic
from .chi2 import ChiSquared as ChiSquared
from .cusum import Cusum as Cusum
from .mewma import Mewma as Mewma
from .registry import KINDS as KINDS
from .registry import build_detector as build_detector
