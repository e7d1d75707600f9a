"""Undetectable attacks: which sets of channels allow one, and which should be protected?"""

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
"""For the structural analysis. The rest is for the many calls of `certify`."""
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
            "unwatched": list(structure.unwatched),
            "causes": structure.causes(),
        }


@dataclass(frozen=True, kw_only=True)
class ChannelsResult:
    """The answer of `channels`.

    Attributes
    ----------
    model : str
        The model's name.
    attack : AttackSet
        The model's own attack set, with its invariant zeros and unobservable modes.
    limited : tuple of str
        Its channels that have a range, a rate, a duration, limits or authentication.
    minimal : tuple of AttackSet
        Over all channels, the sets that are generically undetectable, or undetectable, or allow
        unbounded growth, where no smaller part of them does the same.
    protections : tuple of Protection
        Every protected set that `certify` was asked about, the empty one included, best first.
    minimal_cut, protections_cut : str or None
        Why each list may lack some sets.

    Examples
    --------
    >>> from stealthbound.verify import channels
    >>> result = channels("ttc", horizon=3, noise="none")
    >>> [each.channels for each in result.minimal if each.structure.undetectable]
    [('accel', 'position')]
    """

    model: str
    attack: AttackSet
    limited: tuple[str, ...]
    minimal: tuple[AttackSet, ...]
    minimal_cut: str | None
    protections: tuple[Protection, ...]
    protections_cut: str | None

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
    """Find the sensors and actuators that allow an undetectable attack, and those to protect.

    A set of channels allows one if the system (A, Ba, C, Da) from its injections to the readings
    is not left-invertible. Its invariant zeros are the z at which::

        [ zI - A   -Ba ]
        [   C       Da ]

    loses column rank, and an unstable one lets the state grow with no trace in the residual. Then
    `certify` is asked with sets of channels protected, the smallest first.

    Parameters
    ----------
    model : Model, str or Path
        The loop: a `Model`, a model file, or a bundled name such as "ttc".
    **options
        Any of `Options`, for each `certify`; usually `horizon`, `noise` and `risk`. `timeout`
        covers the whole call.

    Returns
    -------
    ChannelsResult
        `best` is a smallest set whose protection is proved to be enough.

    Examples
    --------
    >>> from stealthbound.verify import channels
    >>> channels("ttc", horizon=31, noise="none").best.channels
    ('position',)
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
