"""What a proof can claim."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import TYPE_CHECKING, ClassVar, Literal

from .bounds import Certificate
from .exact import FREE, NOTHING, Extended, Range, Vector, axes
from .loop import Limit, Loop

if TYPE_CHECKING:
    from ..alarm.failover import Failover
    from ..alarm.recovery import Join
    from ..robust.cells import RobustCertificate
    from .replay import Run


@dataclass(frozen=True)
class Safe:
    """No attack at any step up to the horizon."""

    kind: ClassVar[str] = "safe"


@dataclass(frozen=True)
class Reach:
    """Every stealthy run has lower[k][i] <= x_k[i] <= upper[k][i]."""

    kind: ClassVar[str] = "reach"
    lower: Sequence[Sequence[Extended]]
    upper: Sequence[Sequence[Extended]]
    rows: Sequence[Vector] | None = None
    """If given, entry i is rows[i] . x_k in place of x_k[i]."""


@dataclass(frozen=True)
class Attack:
    """The run is an attack. If `quickest`, the certificate rules out every earlier step."""

    kind: ClassVar[str] = "attack"
    quickest: bool = False


@dataclass(frozen=True)
class Region:
    """The safe set shrunk by `depth`, as a set to start from with no attacker and no detector."""

    depth: Fraction
    estimate: Literal["zero", "exact"]

    def loop(self, loop: Loop) -> Loop:
        """The loop that starts in the region, and whose safe set is the region."""
        limits = tuple(
            Limit(name, row, allowed.scaled(self.depth)) for name, row, allowed in loop.safe
        )
        units = axes(len(loop.states))
        box = [FREE] * len(units)
        for limit in limits:
            if limit.row in units:
                box[units.index(limit.row)] = box[units.index(limit.row)].meet(limit.range)
        return replace(
            loop,
            detector=None,
            policy=None,
            envelope=None,
            bank=(),
            rates=tuple(each for each in loop.rates if not each.input.endswith("attack")),
            durations=(),
            actuator_attack=(NOTHING,) * len(loop.inputs),
            sensor_attack=(NOTHING,) * len(loop.outputs),
            output_limits=(FREE,) * len(loop.outputs),
            authentication=(),
            safe=limits,
            initial=tuple(box),
            initial_error=None if self.estimate == "zero" else (NOTHING,) * len(units),
            initial_limits=tuple(limit for limit in limits if limit.row not in units),
        )


@dataclass(frozen=True)
class Returns:
    """Every run from the region is back in it at the horizon, with |x[i]| <= peak[i] on the way.

    If `stays_safe`, none leaves the safe set on the way.
    """

    kind: ClassVar[str] = "invariant"
    region: Region
    peak: Sequence[Extended]
    stays_safe: bool


@dataclass(frozen=True)
class Escapes:
    """The run starts in the region, and is outside it at the horizon."""

    kind: ClassVar[str] = "escape"
    region: Region


@dataclass(frozen=True)
class Cells:
    """The certificate of a recovery: how the estimates and the states are cut up."""

    box: tuple[Range, ...]
    """Holds every estimate."""
    splits: Sequence[int]
    """A tree that halves the box again and again: for each node its axis, or -1 for a cell."""
    grid: Sequence[Vector]
    """For each state, where it is cut."""


@dataclass(frozen=True)
class Recovers:
    """Every run is in the target at some step up to the horizon, and is safe up to that step."""

    kind: ClassVar[str] = "recovers"
    target: tuple[Range, ...]


@dataclass(frozen=True)
class FailsToRecover:
    """The run `leaves` the safe set before it meets the target, or else does not meet the target
    at any step up to the horizon."""

    kind: ClassVar[str] = "fails_to_recover"
    target: tuple[Range, ...]
    leaves: bool


@dataclass(frozen=True)
class SafeThroughAlarm:
    """As `Safe`. And after a first alarm at any step up to the horizon, the state is safe at each
    of the failover's steps, and in its target at one of them; if `settles`, at the last."""

    kind: ClassVar[str] = "safe_through_alarm"
    failover: "Failover"
    settles: bool


@dataclass(frozen=True)
class FailsThroughAlarm:
    """The run first alarms at step `alarm`. Within the failover's steps it then `leaves` the safe
    set, or else is at none of them in the target."""

    kind: ClassVar[str] = "fails_through_alarm"
    failover: "Failover"
    alarm: int
    leaves: bool


Guarded = SafeThroughAlarm | FailsThroughAlarm
Claim = Safe | Reach | Attack | Returns | Escapes | Recovers | FailsToRecover | Guarded


@dataclass(frozen=True)
class Proof:
    """A claim about a loop, with its evidence.

    Attributes
    ----------
    loop : Loop
    horizon : int
    claim : Claim
    certificate : Certificate or None
    run : Run or None
    risk : Fraction or None
        Under Gaussian noise, the most that the chance of the certificate's failure may be.
    overrides : mapping
        The settings that were not the model file's. The loop already has them.
    forever : bool
        The claim is about every step. `horizon` is then the k of a k-step induction, and a table
        of bounds has one row.
    cells : Cells or None
        In place of `certificate`, for a recovery.
    join : Join or None
        Beside `certificate`, for a claim through the alarm.

    Examples
    --------
    >>> from stealthbound.verify import certify
    >>> certify("ttc", noise="none").statement.run.steps
    31
    """

    loop: Loop
    horizon: int
    claim: Claim
    certificate: "Certificate | RobustCertificate | None" = None
    run: "Run | None" = None
    risk: Fraction | None = None
    overrides: Mapping[str, str | int | Fraction | list[str]] = field(default_factory=dict)
    forever: bool = False
    cells: Cells | None = None
    join: "Join | None" = None
