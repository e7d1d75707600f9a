"""The tuning constants of the search over parameters. No verdict rests on them."""

ROOM = 1.15
"""A level is set this far above what was measured, so that a neighbouring corner also keeps to it.
The error that a cell adds grows by the same factor."""
ROUNDS = 5
"""Levels that still grow after so many tries feed on themselves, and the cell must be halved."""
FINEST = 2**-12
"""The least share of a range that is halved again. A limit so near the worst case gets
`unknown`."""
LOOPS_FOR_QUICKEST = 60
"""Once an attack is in hand, the covering loops to spend on showing that none is quicker. Some
plant nearly always comes close a step sooner, so that proof is often the dearest part."""
REACH_TOLERANCE = 0.03
"""`reach` halves a cell until each row's peak is within this share of some plant's."""
REACH_LOOPS = 200
"""The covering loops that `reach` spends on that."""
LOOSE_ROOM = 1.5
"""In place of ROOM where the levels are measured without the clips, or over a finite horizon."""
MEASURED_STEPS = 400
"""The horizon over which levels for all time are measured."""
