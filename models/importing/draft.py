"""A partly imported loop: what the file has given so far, and what is still in doubt."""

from dataclasses import dataclass, field

from ..linalg import Array
from .scopes import Scope
from .search import FoundPlant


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

    @property
    def homes(self) -> list[Scope]:
        """Where its gains may be: beside its matrices, then beside what holds them."""
        scope = self.plant.scope
        return [*([] if scope.is_ss else [scope]), *([scope.parent] if scope.parent else [])]
