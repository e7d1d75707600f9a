"""The safety margin of a run or a bound."""

from dataclasses import dataclass
from typing import Any

from ...proofs.kernel.exact import Extended
from ...proofs.kernel.loop import Face, Loop
from ..results import finite, physical_up


@dataclass(frozen=True)
class Approach:
    """The safety margin: where a run, or a proved bound, stands against one limit.

    Attributes
    ----------
    name : str
        The state or constraint.
    side : {"upper", "lower"}
    limit, value : float
        The limit, and the value reached or bounded, in physical units.
    step : int
    time : float
        The step in seconds.
    unit : str or None
    margin : float
        The distance to the limit: negative beyond it.

    Examples
    --------
    >>> from stealthbound.verify import certify
    >>> closest = certify("ttc", horizon=3, noise="none").closest
    >>> closest.name, closest.step, round(closest.margin, 1)
    ('V', 3, 11.3)
    """

    name: str
    side: str
    limit: float
    step: int
    time: float
    value: float
    unit: str | None = None

    @staticmethod
    def of(loop: Loop, face: Face, step: int, value: Extended) -> "Approach":
        side = "upper" if face.sign > 0 else "lower"
        offset = loop.offset(face.row)
        limit, time = float(face.sign * (face.level + offset)), float(step * loop.dt)
        value = face.sign * physical_up(value, offset)
        return Approach(face.name, side, limit, step, time, value, loop.units.get(face.name))

    @property
    def margin(self) -> float:
        """The distance to the limit: negative beyond it."""
        return self.limit - self.value if self.side == "upper" else self.value - self.limit

    def as_dict(self) -> dict[str, Any]:
        value, margin = finite([self.value, self.margin])
        return vars(self) | {"value": value, "margin": margin}
