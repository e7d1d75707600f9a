"""Residue detectors. A new kind is one file here and one line in the registry."""

from .base import Detector, Statistic
from .chi2 import ChiSquared
from .registry import KINDS, build_detector

__all__ = ["KINDS", "ChiSquared", "Detector", "Statistic", "build_detector"]
