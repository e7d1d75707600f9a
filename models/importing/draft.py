"""A partly imported loop: what the file has given so far, and what is still in doubt."""

from dataclasses import dataclass, field
from typing import Any

from ..linalg import Array
from .scopes import Scope
from .search import FoundPlant
from .transfer import Polynomials


@dataclass
class Draft:
    plant: FoundPlant
    A: Array
    B: Array
    C: Array | None
    D: Array | None
    time: str | None = None
    dt: float | None = None
    unit: str = "seconds"
    """Of dt, and of a continuous A and B, until they are converted."""
    transfer: tuple[Polynomials, Polynomials] | None = None
    """num and den. A and B are then empty."""
    delay: list[Any] | None = None
    output_delay: list[Any] | None = None
    """Both in seconds, as Decimals: a whole number of steps must stay one."""
    controller: dict[str, Any] | None = None
    """The table of one that is not a gain K."""
    K: Array | None = None
    L: Array | None = None
    form: str = "predictor"
    W: Array | None = None
    V: Array | None = None
    names: dict[str, list[str]] = field(default_factory=dict)
    """Under `states`, `inputs` and `outputs`."""
    units: dict[str, str] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)
    """The labels of the variables that were taken."""
    found: list[str] = field(default_factory=list)
    assumed: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    """Each names the flag that settles it. They are gathered, to be reported at once."""

    def plant_table(self) -> dict[str, Any]:
        table = {"time": self.time, "dt": self.dt} | {k: v for k, v in self.names.items() if v}
        if self.transfer:
            table |= {"num": self.transfer[0], "den": self.transfer[1]}
        else:
            table |= {"A": self.A, "B": self.B, "C": self.C, "D": self.D}
        return table | {"delay": self.delay, "output_delay": self.output_delay}

    @property
    def homes(self) -> list[Scope]:
        """Where its gains may be: beside its matrices, then beside what holds them."""
        scope = self.plant.scope
        return [*([] if scope.is_object else [scope]), *([scope.parent] if scope.parent else [])]
