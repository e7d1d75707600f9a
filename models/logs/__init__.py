"""Recorded logs: delimited text, xlsx workbooks and MATLAB files, read block by block."""

from .reader import Block, Log, open_log
from .sampling import Sampling, SamplingReport

__all__ = ["Block", "Log", "Sampling", "SamplingReport", "open_log"]
