"""Residual detectors. A new kind is one file here and one line in the registry."""

from .base import Detector, Statistic
from .chi2 import ChiSquared
from .cusum import Cusum
from .mewma import Mewma
from .registry import KINDS, build_detector

__all__ = ["KINDS", "ChiSquared", "Cusum", "Detector", "Mewma", "Statistic", "build_detector"]
