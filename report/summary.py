"""Any result in words: its terminal lines, taken apart for a page."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from ..models import InputError
from ..models.errors import printable
from . import audit, design, monitoring, text, through_alarm
from .headlines import BY_ALARM, EMPTY, IN_DOUBT, UNTIL_ALARM

# By the class's name, so that one result's headline does not load every question.
_LINES: dict[str, Callable[[Any], Iterator[str]]] = {
    "CertifyResult": text.certified,
    "ThroughAlarmResult": through_alarm.guarded,
    "ReachResult": text.reached,
    "AttackResult": text.attacked,
    "InvariantResult": text.region,
    "SimulateResult": text.simulated,
    "DesignResult": design.designed,
    "SynthesisResult": design.designed,
    "CompareResult": design.compared,
    "AuditResult": audit.audited,
    "MonitorResult": monitoring.monitored,
}
_FACT = re.compile(r"  ([A-Za-z][A-Za-z ]{0,8}): *(.*)")
_HEADLINE = re.compile(r"([A-Z][A-Z ,-]*): (.*)")
_TONES: dict[str, str] = dict.fromkeys(("SAFE", "HOLDS", "DESIGN", "INVARIANT", "RECOVERS"), "good")
_TONES |= {"SAFE THROUGH THE ALARM": "good", "UNSAFE THROUGH THE ALARM": "bad", UNTIL_ALARM: "open"}
_TONES |= dict.fromkeys(("UNSAFE", "FAILS", "NO DESIGN", "REJECTED"), "bad")
_TONES |= dict.fromkeys(("NOT INVARIANT", "FAILS TO RECOVER"), "bad")
_TONES |= dict.fromkeys(("UNKNOWN", "INCOMPLETE", EMPTY, BY_ALARM, IN_DOUBT), "open")


@dataclass(frozen=True)
class Statement:
    """A verdict such as SAFE, its sentence, and what is said under it."""

    word: str
    sentence: str
    facts: list[tuple[str, str]] = field(default_factory=list)
    table: list[str] = field(default_factory=list)
    """Aligned lines."""

    @property
    def tone(self) -> str:
        tone = _TONES.get(self.word, "plain")
        return "open" if tone == "good" and "warning" in dict(self.facts) else tone


def lines_of(result: object) -> Iterator[str]:
    if type(result).__name__ not in _LINES:
        raise InputError(
            f"found a {type(result).__name__}, which has no report. Give a model, a proof file, a "
            "run folder, or the result of a question such as certify."
        )
    return _LINES[type(result).__name__](result)


def headline(result: object) -> str:
    return printable(next(lines_of(result)))


def statements(lines: Iterable[str], without: tuple[str, ...] = ()) -> list[Statement]:
    """`without` names the facts to leave out."""
    found: list[Statement] = []
    for line in filter(None, map(printable, lines)):
        if head := _HEADLINE.fullmatch(line):
            found.append(Statement(head[1], head[2]))
        elif not (fact := _FACT.fullmatch(line)):
            found[-1].table.append(line.removeprefix("  "))
        elif fact[1] not in without:
            found[-1].facts.append((fact[1], fact[2]))
    return found
