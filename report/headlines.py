"""The first line of a result. What makes a true claim mislead comes before the claim."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from ..proofs.wording import number

if TYPE_CHECKING:
    from ..verify import CertifyResult
    from ..verify.questions.caveats import Unattacked
    from ..verify.results import Result

EMPTY = "EMPTY CLAIM"
BY_ALARM = "SAFE ONLY BY ALARM"
UNTIL_ALARM = "SAFE UNTIL THE ALARM"
IN_DOUBT = "SAFE WITH A WARNING"


def headline(word: str, *clauses: str) -> str:
    """Clauses start with names, whose case must stay, so they are not made into sentences."""
    return f"{word}: {'; '.join(filter(None, clauses))}."


def hollow(alarm_by: int | None) -> str:
    """The word for a `safe` that has a caveat."""
    return BY_ALARM if alarm_by is None else EMPTY


def caveat(name: str, unattacked: Unattacked | None, alarm_by: int | None) -> str:
    """What must be said first. Empty if there is nothing."""
    clauses = [no_attacker(name, unattacked)] if unattacked else []
    if alarm_by is not None:
        empty = f"so the rest of the claim about {name} is empty"
        clauses.append(f"every run alarms by step {alarm_by}, {empty}")
    return "; ".join(clauses)


def warnings(result: Result) -> str:
    """What is suspected of the model, but not proved. Empty if there is nothing."""
    clauses = [each.partition(". ")[0] for each in result.doubts]
    if (weak := result.weak_plants) and weak.unstable:
        clauses.append(f"the loop is unstable{on_plant(weak.unstable)}")
    if weak and weak.alarming:
        clauses.append(
            f"the loop alarms at step {weak.alarm_step} with no attacker and no noise"
            + on_plant(weak.alarming)
        )
    return "; ".join(clauses)


def on_plant(parameters: Mapping[str, float]) -> str:
    values = ", ".join(f"{name} = {number(value, 6)}" for name, value in parameters.items())
    return f", on the plant with {values}" if values else ""


def no_attacker(name: str, found: Unattacked) -> str:
    run = found.statement.run
    assert run
    drives = {"a disturbance": run.disturbance, "a set-point": run.setpoint}
    used = [text for text, table in drives.items() if any(map(any, table))]
    helped = f"noise, with {' and '.join(used)}," if used else "noise alone"
    when = f"at step {found.step} ({number(found.crossing.time, 6)} s)"
    what = {
        "start": f"{name} can start outside its safe set, at step 0",
        "transient": f"its own transient takes {name} out of its safe set {when}, with no noise",
        "noise": f"{helped} takes {name} out of its safe set {when}",
    }
    driven = f"{' with '.join(used)} takes {name} out of its safe set {when}, with no noise"
    return f"with no attacker at all, {what.get(found.cause, driven)}{on_plant(found.parameters)}"


def left_open(question: str, reason: str | None) -> str:
    return f"{question}: {reason}" if reason else question


def so_far(result: CertifyResult) -> str:
    through = result.safe_through
    return f"so far, no attack up to step {through}" if through >= 0 else "no step is proved"


def verdict_cell(verdict: str, alarm_by: int | None, unattacked: bool = False) -> str:
    """For a table."""
    if verdict == "safe" and alarm_by is not None:
        return "safe (empty)"
    if unattacked:
        return f"{verdict} (only by alarm)" if verdict == "safe" else f"{verdict} (no attacker)"
    return verdict
