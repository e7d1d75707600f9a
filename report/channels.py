"""The analysis of a loop's channels, in plain words."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from ..proofs.wording import assumptions, number
from .headlines import caveat, headline, warnings
from .terminal import table
from .text import line, span

if TYPE_CHECKING:
    from ..verify import ChannelsResult
    from ..verify.questions.channels import AttackSet
    from ..verify.questions.protection import Protection

_WIDTH = 88
_MOST_EXPLAINED = 4
_MOST_ROWS = 20


def explained(result: ChannelsResult) -> Iterator[str]:
    trials = [each.certification for each in result.protections]
    unattacked = next(filter(None, (each.without_attacker for each in trials)), None)
    alarm_by = result.best.certification.every_run_alarms_by if result.best else None
    first, warned = caveat(result.model, unattacked, alarm_by), next(map(warnings, trials), "")
    yield headline("CHANNELS", first, warned, _advice(result))
    yield from _own(result)
    yield ""
    yield "Smallest sets that no threshold stops, were their injections unlimited (float analysis):"
    yield from _minimal(result)
    yield ""
    yield "What to protect, best first:"
    yield from _protections(result)


def _advice(result: ChannelsResult) -> str:
    if best := result.best:
        safe = f"{result.model} is proved safe {span(best.certification)}"
        return (
            f"protect {_names(best.channels)}, and {safe}" if best.channels else f"{safe} as it is"
        )
    if result.protections_cut or any(each.verdict == "unknown" for each in result.protections):
        return f"no set of channels was proved enough to make {result.model} safe"
    return f"{result.model} leaves its safe set even with every channel protected"


def _own(result: ChannelsResult) -> Iterator[str]:
    own = result.attack
    yield from _wrapped("attacked", _names(own.channels))
    if own.structure.unwatched:
        yield from _wrapped("blind", f"no detector watches {_names(own.structure.unwatched)}")
    if not own.channels:
        return
    causes = own.structure.causes()
    for cause in causes[:_MOST_EXPLAINED]:
        yield from _wrapped("why", cause)
    if not causes:
        yield from _wrapped(
            "why", "any large push shows in the residual, where a detector can catch it"
        )
    elif result.limited:
        yield from _wrapped(
            "but",
            f"that leaves out what limits {_names(result.limited)}; the verdicts below count it",
        )


def _minimal(result: ChannelsResult) -> Iterator[str]:
    shown = result.minimal[:_MOST_ROWS]
    rows = [
        [_names(each.channels), f"{each.linking} of {len(each.channels)}", _finding(each)]
        for each in shown
    ]
    yield from (
        table([["channels", "paths", "what they allow"], *rows]) if rows else ["  none found"]
    )
    yield from _more(len(result.minimal))
    # One example of each kind that the model's own attack set has not already shown.
    told = {_kind(result.attack), ""}
    for each in result.minimal:
        if _kind(each) not in told:
            told.add(_kind(each))
            yield from _wrapped(
                "example", f"with {_names(each.channels)}, {each.structure.causes()[0]}"
            )
    if result.minimal_cut:
        yield from _wrapped("cut", result.minimal_cut)


def _kind(found: AttackSet) -> str:
    structure = found.structure
    if structure.undetectable:
        return "undetectable"
    return "mode" if structure.hidden_modes else "zero" if structure.zeros else ""


def _finding(found: AttackSet) -> str:
    structure = found.structure
    if structure.undetectable:
        basis = "by the graph and the numbers" if found.generic else "by these numbers only"
        kind = "an undetectable" if structure.honest or structure.unwatched else "a covert"
        return f"{kind} attack, {basis}"
    if not structure.grows:
        return "injections that cancel unseen, by the graph, but move no state"
    motion = (*structure.hidden_modes, *structure.zeros)[0]
    kind = "hidden mode" if structure.hidden_modes else "zero"
    return f"growth along {'a marginal' if motion.marginal else 'an unstable'} {kind} at {motion}"


def _protections(result: ChannelsResult) -> Iterator[str]:
    if trials := result.protections[:_MOST_ROWS]:
        rows = [
            [_names(each.channels), each.verdict, _detail(each), str(each.proof or "-")]
            for each in trials
        ]
        yield from table([["protect", "verdict", "detail", "proof"], *rows])
        yield from _more(len(result.protections))
        statement = max(trials, key=lambda each: not each.channels).certification.statement
        yield line("assumes", "; ".join(assumptions(statement)))
    if result.best and result.best.grows:
        yield from _wrapped(
            "note", "the channels that are left still allow growth: only limits or time bound it"
        )
    if result.protections_cut:
        yield from _wrapped("cut", result.protections_cut)


def _detail(trial: Protection) -> str:
    result = trial.certification
    if result.verdict == "unknown":
        return result.reason or ""
    if not (closest := result.closest):
        return ""
    if result.verdict == "unsafe":
        return f"{closest.name} leaves at step {closest.step}"
    return f"{closest.name} stays {number(closest.margin, 3)} inside"


def _more(count: int) -> Iterator[str]:
    if count > _MOST_ROWS:
        yield f"  and {count - _MOST_ROWS} more: --json lists them all"


def _names(names: Sequence[str]) -> str:
    return " + ".join(names) or "nothing"


def _wrapped(label: str, text: str) -> Iterator[str]:
    first, *rest = textwrap.wrap(text, _WIDTH, break_on_hyphens=False)
    yield line(label, first)
    yield from (" " * len(line(label, "")) + each for each in rest)
