from .results import Row as Row
from .results import SweepResult as SweepResult
from .sweeping import sweep as sweep
