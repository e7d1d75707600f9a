"""The tuning constants of the search through the alarm."""

GROWTH = 2
"""At first, a start's last step is at most this many times its first."""
MOST_STARTS = 64
MOST_DEPTH = 24
"""Of cuts, above one cell."""
MOST_CELLS = 4000
"""In one start, or at the waypoint."""
FEW_CELLS = 8
"""A start that needs more is sent by way of a waypoint."""
DEPTHS = (3, 6, 9)
"""How many times over each start is then cut, in one try after another."""
TAILS = 48
"""The ways to go on that are tried after each stealthy run."""
REPLAYS = 8
"""The failures in doubles that are tried exactly."""
LOUD = 1000
"""An injection with no limit is tried at this many times its size in the silent run."""
FURTHER = 6
"""A cell whose tube is not safe up to the waypoint is cut this many times more."""
