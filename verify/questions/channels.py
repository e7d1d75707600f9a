"""Which sets of channels allow an attack that no detector stops, and which should be protected?"""

from dataclasses import dataclass
from itertools import chain, combinations
from pathlib import Path
from typing import Any, Unpack

from ...models import Model, load_model
from ..engine import Budget, OutOfTime
from ..options import Options, resolve_options
from ..results import Verdict
from ..structure.analysis import Structure, analyse, attacked, unlimited
from ..structure.graph import LoopGraph
from .protection import Protection, rank_protections

MOST_SETS = 2000
_SHARE_OF_TIME = 1 / 3
_LATE = "its time ran out"


@dataclass(frozen=True)
class AttackSet:
    """What the graph and the numbers say of one set of channels, taken as having no limits."""

    structure: Structure
    linking: int
    """The most paths with no common vertex from these channels to the sensors."""

    @property
    def channels(self) -> tuple[str, ...]:
        return self.structure.channels

    @property
    def generic(self) -> bool:
        """Whether the graph alone lets some injection on these channels go wholly unseen."""
        return self.linking < len(self.channels)

    def as_dict(self) -> dict[str, Any]:
        structure = self.structure
        return {
            "channels": list(self.channels),
            "linking": self.linking,
            "generic": self.generic,
            "undetectable": structure.undetectable,
            "hidden_modes": [each.as_dict() for each in structure.hidden_modes],
            "zeros": [each.as_dict() for each in structure.zeros],
            "causes": structure.causes(),
        }


@dataclass(frozen=True, kw_only=True)
class ChannelsResult:
    model: str
    attack: AttackSet
    """The model's own attack set."""
    limited: tuple[str, ...]
    """Its channels that have a range, limits or authentication."""
    minimal: tuple[AttackSet, ...]
    """Over all channels, the sets that are generically undetectable, or undetectable, or allow
    unbounded growth, where no smaller part of them does the same."""
    minimal_cut: str | None
    """Why `minimal` may lack some sets."""
    protections: tuple[Protection, ...]
    """Every set that was certified, the empty one included, best first."""
    protections_cut: str | None
    """Why some sets were not tried."""

    @property
    def best(self) -> Protection | None:
        """The first in rank of the smallest sets that were proved to be enough."""
        return next((each for each in self.protections if each.verdict is Verdict.SAFE), None)

    @property
    def complete(self) -> bool:
        """Whether nothing was cut, and every verdict is known."""
        known = all(each.verdict is not Verdict.UNKNOWN for each in self.protections)
        return known and not (self.minimal_cut or self.protections_cut)

    def as_dict(self) -> dict[str, Any]:
        """The result as JSON data."""
        return {
            "model": self.model,
            "attack": self.attack.as_dict(),
            "limited": list(self.limited),
            "minimal": [each.as_dict() for each in self.minimal],
            "minimal_cut": self.minimal_cut,
            "protect": list(self.best.channels) if self.best else None,
            "protections": [each.as_dict() for each in self.protections],
            "protections_cut": self.protections_cut,
            "complete": self.complete,
        }


def channels(model: Model | str | Path, **options: Unpack[Options]) -> ChannelsResult:
    """Explain what each set of channels allows, and rank the smallest sets to protect.

    `timeout` covers the whole call. The other `Options` are those of each `certify`.
    """
    source = load_model(model)
    setting = resolve_options(source, **options)
    model, budget = setting.model, setting.budget
    graph, held, free = LoopGraph(model), attacked(model), unlimited(model)
    own = AttackSet(analyse(model, held), graph.linking(held))
    share = budget.share(_SHARE_OF_TIME)
    minimal, minimal_cut = _minimal_sets(model, graph, share)
    protections, protections_cut = rank_protections(source, model, options, budget)
    return ChannelsResult(
        model=model.name,
        attack=own,
        limited=tuple(name for name in held if name not in free),
        minimal=tuple(minimal),
        minimal_cut=minimal_cut,
        protections=protections,
        protections_cut=protections_cut,
    )


def _minimal_sets(
    model: Model, graph: LoopGraph, budget: Budget
) -> tuple[list[AttackSet], str | None]:
    """Each property survives adding a channel, so going up by size meets the minimal sets first."""
    names = model.inputs + model.outputs
    sets = chain.from_iterable(combinations(names, size) for size in range(1, len(names) + 1))
    found: list[AttackSet] = []
    examined, total = 0, 2 ** len(names) - 1
    for done, held in enumerate(map(frozenset, sets)):
        # A minimal set has no channel to spare, so it outnumbers the sensors by one at most.
        if len(held) > len(model.outputs) + 1:
            break
        if budget.spent or examined == MOST_SETS:
            cause = _LATE if budget.spent else f"it examines {MOST_SETS} sets at most"
            return found, f"the search stopped among the sets of {len(held)}, because {cause}"
        parts = [each for each in found if held.issuperset(each.channels)]
        if any(each.structure.undetectable for each in parts):
            continue
        budget.report("examining sets of channels", done, total)
        examined += 1
        try:
            with budget.searching():
                new = AttackSet(analyse(model, held), graph.linking(held))
        except OutOfTime:
            return found, f"the search stopped among the sets of {len(held)}, because {_LATE}"
        if (
            new.structure.undetectable
            or (new.generic and not any(each.generic for each in parts))
            or (new.structure.grows and not any(each.structure.grows for each in parts))
        ):
            found.append(new)
    return found, None
