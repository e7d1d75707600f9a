"""The smt engine's tuning constants. They steer the search, and no refutation rests on them."""

from decimal import ROUND_CEILING, Context
from fractions import Fraction

from ...proofs.kernel.exact import ZERO

# The search.

ROUNDS_PER_TURN = 4
"""Rounds of cuts that one face at one step gets before later steps have their turn."""
SPLITS_PER_GUESS = 8
"""One split in so many is preceded by a guess at all the clips, which finds most attacks early."""
TOLERANCE = Fraction(1, 10**6)
"""A bound this close to a run's value, relative to it, is tight: about the conic engine's
accuracy."""
NEARLY_SETTLED = 30
"""The inner polytope costs a query, so it waits until a round gains only this many tolerances."""
BINDING_SLACK = 1e-7
"""A row with less slack in doubles is guessed to bind. It is the LP solver's own tolerance."""

# The length of the numbers, with which the solver's time goes.

FIRST_BREAKPOINTS = tuple(Fraction(i, 4) for i in (-4, -2, -1, 0, 1, 2, 4))
"""Where each square's tangents and chords start. They are dyadic, so they stay short."""
FINEST_BREAKPOINTS = Fraction(1, 2**22)
"""At this spacing the tangents miss the square by less than 1e-13, so refining stops."""
SPAN_ROUNDING = Context(prec=3, rounding=ROUND_CEILING)
"""The ends of the clips' spans go into the hulls' slopes, so they are rounded outward."""

# Attacks.

MARGINS = (Fraction(1, 10**6), Fraction(1, 10**3), Fraction(1, 10**11), ZERO)
"""How far inside its bounds an attack is sought. The second is for loops that magnify rounding, the
last two for attacks that only just succeed."""
CLEARANCE = Fraction(1, 10**6)
"""How far a run keeps from the edge of a switch, so that doubles take the same branch."""

# Attacks to order, as seeds. Each limit is a count, so that no clock decides what is found.

EFFORT = 400_000
"""z3's `rlimit` for one query."""
QUERIES = 4
"""For one attack. Each adds the long rows that the last answer broke."""
SEED_MARGIN = Fraction(1, 10**3)
"""How far inside its bounds a seed is sought. It covers the rounding of the rows."""
SEED_BITS = 20
"""The rows' numbers are rounded to this many binary digits."""
LONG_ROW = 8
"""A row with more unknowns is shown to z3 only if it seems to bind, or is broken."""
MOST_UNROLLED = 70_000
"""Products that the unrolling of the loop may take, about."""
MOST_COUPLED = 24
"""Long equations in one query. z3's time grows about as the fourth power of their number."""
