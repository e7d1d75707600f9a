"""The conic engine's tuning constants.

They decide how soon an answer comes, and how tight it is. None can make a false bound pass the
checker, or a false attack replay.
"""

from typing import NamedTuple

# The solver.

MOST_IN_PROCESS = 60_000
"""Clarabel looks at the clock only between iterations. With more entries than this, one iteration
or the set-up can take seconds, so the program goes to a child process."""
RAY_TOLERANCE = 1e-6
"""An unbounded direction may break the constraints by this share of its gain, as rounding does."""
STALL_TOLERANCE = 1e-3
"""A point that misses the scaled constraints by more is a stall, whatever its status says."""
FAR_AWAY = 1e8
"""A limit this many times larger than its variable only harms the solver's accuracy. Leaving it out
loosens the program, which is safe: its multiplier is then zero."""
MOST_ENTRIES = 30_000_000
"""A larger program would take gigabytes to put together."""
MOST_CONDENSED_ENTRIES = 20_000_000
"""The same limit for the dense convolutions of the program with no states."""
MOST_CONDENSED_GROWTH = 1e6
"""If the loop grows by more over the horizon, the convolutions lose too many digits."""
FEWEST_CONDENSED_STATES = 16
"""With fewer states, the sparse program that keeps them is quick already."""

# The variables' scales.

UNLIMITED_SPREAD = 10.0
"""An unlimited input is taken as this many times what it needs to be noticed."""
VAST_RANGE = 100
"""A range this many times wider than that says nothing of the input's size."""
MOST_LAGS = 40
"""An input's effect is followed for at most this many steps, since each costs a matrix product."""
SAMPLED_RUNS = 32
"""Runs that measure a network's loop. Only the order of magnitude is needed."""

# The banded Newton method.

LONGEST_WINDOW = 64
"""The band's cost grows as the square of the window, so a longer one goes to Clarabel."""
NEWTON_GAP = 2e-7
"""The relative duality gap at which it stops: well inside `TIGHT`."""
NEWTON_ITERATIONS = 60
"""A problem that has not converged by then goes to Clarabel."""
NEWTON_BATCH = 20_000
"""Weights are found for about this many steps of all horizons at a time, which fits the cache."""

# The batches.

CLARABEL_SOLVE, CLARABEL_STEP, CLARABEL_ENTRY = 300.0, 40.0, 0.25
"""What Clarabel takes to set up, for a step, and for each entry of a step's matrix, in the
microseconds by which a batch's iteration is estimated. A slower batch is left to it."""
LONE_STEP = 150.0
"""numpy's overhead for a step, in those microseconds, which a lone program shares with no other."""
LONE_GAIN, LONE_WORK = 2.0, 40_000
"""A lone program goes to the batches' method if that should be so many times quicker, and an
iteration of Clarabel would take more microseconds than this."""
MOST_DENSE_ROWS = 1500
"""With more, a dense matrix for each program takes too much memory, and too long between looks at
the clock."""
LEAST_RETIMED = 4
"""A shorter dead time is left in the states."""
UNREACHED = 1e-11
"""A direction that the states enter by less than this is taken to be rounding."""
BATCH_NUMBERS = 30_000_000
"""About how many doubles a batch may hold."""
BATCH_ITERATIONS = 50
"""A program that has not converged by then goes to Clarabel."""
BATCH_GAP = 1e-7
"""The relative duality gap at which a program is solved: well inside `TIGHT`."""
SHARED_GAP = 2e-7
"""A step needs no pass of its own if a later step's pass is this close to a run."""
TOLERANCE_SOLVED = 0.4
"""Programs are solved to this share of a tolerance. The rest lets one pass serve several steps."""
NEAR_NOTHING = 1e-15
"""A batch's bound on an objective that nothing moves is smaller than this."""
FIRST_ROUND = 8
"""One step in so many is solved first, which shows what ranges bind, and may settle the others."""
ONE_ROUND = 800
"""Programs that take fewer microseconds together, for a step of an iteration, make one round."""
PART_WORK = 800
"""A batch is solved in parts that take about so many microseconds for a step of an iteration.
Smaller parts share two cores better, and lose more to numpy's overhead."""
SECOND_CORE_WORK = 80_000
"""A table that takes more microseconds than this for an iteration repays a second process."""
SECONDS_PER_ESTIMATE = 1e-4
"""Time that is surely enough for each microsecond of that estimate: ten times what is usual."""
SHORT_WINDOW = 8
"""Up to this window, a batch that may stop at a tolerance beats the banded Newton method."""
ROUGH_GAP = 0.02
"""To show that a command needs no clip, this is tried first."""
RUN_EXCESS = 1e-7
"""A run in doubles may pass a constraint by this share. Its value is marked down by as much."""
BATCH_DIGITS = 12
"""Of a multiplier in the proof file."""
MOST_ROUNDED_GROWTH = 100
"""Where the backward pass magnifies errors by more, multipliers keep all their digits."""

# Bounds.

TIGHT = 2e-6
"""A bound this close to the solver's optimum, relative to it, is as good as it gets."""
RESCALINGS = 4
"""Solves for one bound, each scaled by the last one's solution. Later ones seldom gain."""
MOST_UNDECIDED = 12
"""After this many steps that neither a bound nor an attack settles, the search stops filling
gaps."""
EARLY_STEP = 8
"""On a long horizon this step is bounded first. It is quick, so a time-out leaves something."""

# Time.

CHECK_FACTOR = 1.25
"""The time kept back for the checker, over what the same exact work took in the search."""
SECONDS_PER_BOUND = 1e-4
"""To round one entry of a table of bounds and its mirror, write them, and read them back."""
READING_SHARE = 0.3
"""To write a pass and read it back takes less than this share of the time to run it."""
SLOW_SOLVE = 0.98
"""A solve that leaves less than this share of the time is slow, so an attack is secured first."""

# Attacks.

MARGINS = (1e-4, 1e-6, 1e-8, 0.0)
"""How far inside its constraints an attack is sought. A wide margin survives any replay; a narrow
one is left for limits close to the worst case."""
LONG_RUN = 256
"""From this step on, the quickest attack is first sought in closed form, where there is one."""
MOST_GUESSES = 24
"""Steps that get weights of their own in that search. Bisection by exact bounds does the rest."""
MOST_SECANTS = 6
"""With no closed form, so many solves are aimed at where the bound should meet the limit."""
CAPS = (1e1, 1e2, 1e4, 1e6, 1e9)
"""Unlimited inputs are tried at these multiples of their scale, so that attacks stay modest."""
CLOSE = 1e-5
"""Within this share of its size, a worst case cannot be told from the limit."""
CLIMB_MARGIN = 1e-6
"""A climb through a network stays this far inside its constraints, so that its run replays."""
CLIMB_STEPS = (1.0, 0.7, 0.4, 0.2, 0.1, 0.03, 0.0)
"""The line search's step lengths, tried in one batch. If the last is best, the climb is over."""

# Branch and bound.

TIGHT_WITH_SPLITS = 4e-6
"""Splitting stops this close to a run's value: twice `TIGHT`, which each case may lose."""
TIGHT_WITH_NETWORK = 1e-3
"""The same with a network, where each further digit multiplies the cases."""
KAPPA_ROOM = 3
"""A table that outgrows its kappa halfway through its time starts again, with a kappa for so many
times the dual bounds that it had."""
SOON = 0.5
"""One that took only this share of the time that is left can be checked, and then made again."""
DIVERGING_STEPS = 5
"""After this many open bounds that rise ever faster, a case is split before its later steps."""
HASTY_CASES = 8
"""If so many cases do not settle it then, the search starts again and bounds every step first."""
FEW_GATES = 8
"""With more undecided gates than this, halving the initial set settles more than splitting one."""
INITIAL_SHARE = 0.15
"""But only if the initial set causes this share of the width of the gates' arguments."""
EARLY_SPLIT_SHARE = 0.2
"""The earliest gate with this share of the best gain is split, as it narrows the later ones too."""
THINNEST_BAND = 1e-6
"""A smooth gate whose relaxation is thinner than this has nothing to gain from a split."""
LEAST_GAIN = 1e-9
"""A smaller gain from a relaxation, relative to the objective, is the solver's rounding."""

# A network that is kept whole.


class Effort(NamedTuple):
    cells: int
    """The most that a hull may have with two inputs. It doubles with the third and the fourth."""
    slack: float
    """Cells are halved until they add only this share to the network's distance from a plane."""
    tilts: bool
    """Whether to fence the inputs' own axes too, and to tilt planes along the frame's."""

    def most_cells(self, inputs: int) -> int:
        return self.cells << min(max(inputs - 2, 0), 2)


EFFORTS = (
    Effort(0, 0.0, False),
    Effort(6, 0.5, False),
    Effort(32, 0.2, False),
    Effort(80, 0.1, False),
    Effort(160, 0.06, True),
    Effort(1024, 0.02, True),
)
"""A sweep that leaves goals open is made again with the next. The first has no hulls, and knows
only the range of the network's last layers."""
THOROUGH = 2
"""From this effort on, the initial set may be halved."""
FINE = 4
"""But before this effort, not if the sweep is starved of cells."""
STARVED = 2.5
"""A sweep is starved if its cells mostly leave so many times its slack."""
REHEARSED_WORK = 2.5e7
"""Where a hull may take more products than this, a sweep is first tried with hulls in doubles."""
FAMILY = 6
"""A network with many clips is restricted to a cell with at least so many leaves, if the last cell
that it was restricted to had so many times more."""
MOST_RESTRICTED = 1_000_000
"""With more weights, the checker has no room for the restricted networks."""
HUNT_RATIO = 1.4
"""When the first bounds fail, attacks are sought at steps that are this factor apart."""
FEW_UNIT_STEPS = 300
"""Up to this many units x steps, each unit is a gate: case splits then close in on the truth."""
GATED_UNIT_STEPS = 1000
"""Up to this many they often still do, so the network is kept whole only briefly before that."""
SMALL_NETWORK = 100
"""With no more units than this, half the time is left for a search with a gate for each unit."""
MOST_GATES = 300
"""With more units than this, that search is not tried at all."""
HULL_SAMPLES = 512
"""Points at which the network is evaluated, to fit a hull's planes."""
MOST_TILTS = 4
"""Planes are tilted along at most so many sides of a hull's frame, the longest."""
TIGHT_WHOLE = 1e-3
"""In place of `TIGHT`: the hulls lose more than this anyway."""
TIGHT_WITH_LARGE_NETWORK = 0.02
"""With no tolerance and a network that is not small, a table this tight counts as complete."""
MOST_ROUGH_MISSES = 3
"""After so many rough solutions in a row that give no tight bound, all are solved in full."""
FAR_INSIDE = 0.25
"""A bound that is inside its limit by this share of it needs no solve of its own."""
LARGEST_INPUT = 1e12
"""A hull over a wider range of inputs says nothing."""
WORK_AFTER_ATTACK = 6000
"""States x steps^2, over the further sweeps that try to show an attack to be the quickest. The
step before it may be a close call."""
SECONDS_PER_WEIGHT = 3e-5
"""To write one weight of a network, read it back and round it."""

# Induction, for all time.

STRIDES = tuple(2**power for power in range(4, 15))
"""The k of k-step induction. It doubles, so all the failures cost about as much as the last try."""
LONGEST_PARTIAL_STRIDE = 32
"""Where the reach is known to grow, only short strides are tried, for the states that it spares."""
LONGEST_SPLIT_STRIDE = 128
"""No induction closes where inputs may saturate, so an attack is sought only this far."""
LONGEST_TIMED_STRIDE = 64
"""The same where an attack ends, which no induction can use; but at least twice its duration."""
TIGHT_FOR_ALL_TIME = 1e-3
"""A longer stride is not worth its time once late steps add only this share to the bound."""
BOX_ROUNDS = 4
"""Tries at an invariant box, which grows at each. After that a longer stride does better."""
