"""The tuning constants of the search through the alarm."""

GROWTH = 2
"""At first, a start's last step is at most this many times its first."""
MOST_STARTS = 64
MOST_DEPTH = 24
"""Of cuts, above one cell."""
MOST_CELLS = 4000
"""In one start, or at a waypoint."""
FEW_CELLS = 8
"""A start that needs more is sent by way of waypoints."""
STRIDE = 5
"""The stages from one waypoint to the next."""
FINENESS = (0.025, 0.012)
"""In each try, the share of the target's width by which the cells at a waypoint may overreach."""
START_SLACK = 3
"""The starts have more sides than matter later, so they may overreach this many times as far."""
SLANTS = (0.2, 0.5, 1, 2, 5)
"""The mixes of two states along which a cell may be outermost."""
WORTH_CUTTING = 0.12
"""A cell whose tube is not safe is cut only along a side with this share in its width."""
FIRST_AIMS = 5
"""The stealthy runs from which a failure is sought before a long search for a proof."""
TAILS = 48
"""The ways to go on that are tried after each stealthy run."""
REPLAYS = 8
"""The failures in doubles that are tried exactly."""
LOUD = (2, 1000)
"""An injection with no limit is tried at these multiples of its size in the silent run."""
