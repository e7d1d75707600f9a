"""Detectors made for a loop's limits. All of it is a search in floats, and proves nothing."""

from .matched import matched_bank as matched_bank
from .plain import best_plain as best_plain
from .plain import plain_candidates as plain_candidates
from .pushes import worst_case as worst_case
from .rates import run_alarm_chance as run_alarm_chance
