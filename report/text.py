"""Each result as a few plain lines."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from ..proofs.wording import assumptions, noise_text, number, unit
from .headlines import (
    EMPTY,
    IN_DOUBT,
    caveat,
    headline,
    hollow,
    left_open,
    no_attacker,
    on_plant,
    so_far,
    warnings,
)
from .terminal import line, table

if TYPE_CHECKING:
    from ..models import Catalogue
    from ..verify import (
        Approach,
        AttackResult,
        CertifyResult,
        InvariantResult,
        ReachResult,
        SimulateResult,
    )
    from ..verify.questions.caveats import Unattacked
    from ..verify.results import Result

_EVIDENCE = {
    "certificate": "a certificate, checked in exact arithmetic",
    "replay": "a run, replayed in exact arithmetic",
    "solver": "the SMT solver's refutation, with no certificate; --engine auto gives one",
}
_MOST_COLUMNS = 4


def section(label: str, texts: Sequence[str]) -> Iterator[str]:
    """The label stands before the first text alone."""
    for i, text in enumerate(texts):
        yield " " * len(line(label, "")) + text if i else line(label, text)


def certified(result: CertifyResult) -> Iterator[str]:
    name, closest = result.statement.loop.name, result.closest
    unattacked, alarm_by = result.without_attacker, result.every_run_alarms_by
    first, warned = caveat(name, unattacked, alarm_by), warnings(result)
    attack = f"at {_when(closest)}{on_plant(result.parameters)}" if closest else ""
    if result.verdict == "unsafe":
        assert closest
        if unattacked:
            yield headline("UNSAFE", no_attacker(name, unattacked), warned)
            yield from honest_run(unattacked)
            yield line("attack", f"a stealthy attack takes it out {attack}")
        else:
            said = f"a stealthy attack takes {name} out of its safe set {attack}"
            yield headline("UNSAFE", said, warned)
        yield line("limit", against(closest))
        yield line("sooner", _sooner(result))
        if result.statement.loop.noise.mode != "none":
            yield line("noise", _help_from_noise(result))
        if result.replays_deployed is not None:
            outcome = "succeeds too" if result.replays_deployed else "does NOT succeed"
            yield line("deployed", f"in the networks' own precision this attack {outcome}")
        if result.covert:
            yield line(
                "note",
                f"with every {'watched ' * bool(result.statement.loop.bank)}sensor in hand, the "
                "attacker can hide what it does to an actuator. "
                "No residual detector helps; only ranges limit it",
            )
    elif result.verdict == "safe":
        if first:
            said = f"no run leaves the safe set before an alarm, {span(result)}"
            yield headline(hollow(alarm_by), first, warned, said)
            yield from honest_run(unattacked)
        else:
            said = f"no stealthy attack takes {name} out of its safe set, {span(result)}"
            said += ", on any plant within the ranges" * bool(result.statement.loop.family)
            yield headline(IN_DOUBT if warned else "SAFE", warned, said)
        loop = result.statement.loop
        if not any(low or high for low, high in (*loop.sensor_attack, *loop.actuator_attack)):
            yield line("note", "the attacker holds no channel: see [attack] in the model")
    else:
        said = f"{name} is neither proved safe nor broken {span(result)}"
        yield headline("UNKNOWN", first, warned, left_open(said, result.reason), so_far(result))
        yield from honest_run(unattacked)
    if closest and result.verdict != "unsafe":
        yield line("closest", f"{against(closest, bound=True)}, at {_when(closest)}")
    if result.growth:
        yield line("growth", result.growth)
    if result.verdict == "unsafe":
        yield from _alarms(alarm_by)
    yield from footer(result, reason=result.verdict != "unknown")


def attacked(result: AttackResult) -> Iterator[str]:
    yield from certified(result.certification)
    if result.attacks:
        rows = [
            [str(i), _when(each.crossing), against(each.crossing), f"{each.proof}, {each.csv}"]
            for i, each in enumerate(result.attacks, 1)
        ]
        yield ""
        yield from table([["attack", "when", "limit", "files"], *rows])
        if len(rows) < result.wanted:
            yield f"  No more than {len(rows)} of different kinds were found."


def reached(result: ReachResult) -> Iterator[str]:
    loop, horizon = result.statement.loop, len(result.upper) - 1
    first = caveat(loop.name, result.without_attacker, result.every_run_alarms_by)
    said = f"the stealthy runs of {loop.name} {span(result)}"
    if result.complete:
        word = "REACH" if result.every_run_alarms_by is None else EMPTY
        yield headline(word, first, warnings(result), f"proved bounds on {said}")
    else:
        through = -1 if result.horizon == math.inf else result.bounded_through
        proved = f"bounds are proved up to step {through}" if through >= 0 else ""
        said = left_open(f"not every bound on {said} was settled", result.reason)
        yield headline("INCOMPLETE", first, warnings(result), said, proved)
    yield from honest_run(result.without_attacker)

    def ends(low: float, high: float) -> str:
        return "no run" if low > high else f"[{number(low, 6)}, {number(high, 6)}]"

    bands = result.bands
    names = [f"{name} [{loop.units[name]}]" if name in loop.units else name for name in bands]
    kind = "state" if len(bands) == result.lower.shape[1] else "quantity"

    def at(step: int) -> list[str]:
        return [ends(low[step], high[step]) for low, high in bands.values()]

    overall = [ends(low.min(), high.max()) for low, high in bands.values()]
    if result.horizon == math.inf:
        yield from table([[kind, "all steps"], *zip(names, overall)])
    elif len(bands) <= _MOST_COLUMNS:
        steps = sorted({round(horizon * tenth / 10) for tenth in range(11)})
        rows = [[str(k), *at(k)] for k in steps]
        yield from table([["step", *names], *rows, ["all", *overall]])
    else:
        yield from table([[kind, "all steps", f"step {horizon}"], *zip(names, overall, at(-1))])
    for state, step in result.unbounded:
        yield line("no bound", f"{state} is unbounded from step {step}: no signal sees the push")
    if result.growth:
        yield line("growth", result.growth)
    if (achieved := result.achieved_tolerance) is not None and achieved < math.inf:
        asked = f"{number(100 * (result.tolerance or 0), 3)}% was asked"
        yield line("within", f"{number(100 * achieved, 3)}% of what runs attain; {asked}")
    yield from footer(result, reason=result.complete)


def region(result: InvariantResult) -> Iterator[str]:
    loop, end = result.statement.loop, _end(result)
    share = f"{result.depth:g} times the safe set" if result.depth else ""
    if result.verdict == "safe":
        yield f"HOLDS: every run of {loop.name} from {share} is back in that region at {end}."
    elif result.verdict == "unknown":
        said = f"it is not settled whether {loop.name} returns to a region at {end}"
        yield headline("UNKNOWN", left_open(said, result.reason))
    elif share:
        yield f"FAILS: a run of {loop.name} from {share} is outside that region at {end}."
    else:
        yield f"FAILS: at no depth on the grid is every run of {loop.name} back at {end}."
    if result.peak:
        offsets = (f" - {number(each)}" if each else "" for each in loop.offsets("states"))
        peaks = (
            f"|{name}{offset}| <= {number(peak, 6)}{unit(loop, name)}"
            for name, offset, peak in zip(loop.states, offsets, result.peak)
        )
        yield line("peak", ", ".join(peaks))
        way = {
            True: "every run stays in the safe set",
            False: f"a run LEAVES the safe set, at step {result.leaves_at}",
            None: "whether runs stay in the safe set is not settled",
        }
        yield line("way", way[result.stays_safe])
    start = "at zero" if result.estimate == "zero" else "exact"
    assumed = ["no attacker", f"estimate starts {start}", noise_text(result.statement)]
    yield from footer(result, assumed, reason=result.verdict != "unknown")


def simulated(result: SimulateResult) -> Iterator[str]:
    data = result.as_dict()
    attack = "under attack" if result.attacked else "with no attack"
    runs = "1 run" if data["runs"] == 1 else f"{data['runs']} runs"
    yield f"SIMULATED: {runs} of {data['model']}, {data['steps']} steps, {attack}."
    if result.policy:
        state = "" if result.policy.finished else ", whose training is not finished"
        yield line("policy", f"{data['policy'] or 'a trained run'}{state}")
    if values := data["parameters"]:
        yield line("plant", ", ".join(f"{name} = {value:g}" for name, value in values.items()))
    yield line("noise", result.noise)
    yield line("alarms", f"on {data['alarm_rate']:.2%} of steps")
    if data["runs"] == 1:
        alarm, unsafe = data["first_alarm"], data["first_unsafe_step"]
        yield line("first", "no alarm" if alarm is None else f"alarm at step {alarm}")
        yield line("safe set", "never left" if unsafe is None else f"left at step {unsafe}")
    else:
        silent = f"{data['stealthy_unsafe_share']:.2%} with no alarm before"
        yield line("safe set", f"left in {data['unsafe_share']:.2%} of runs, in {silent}")
    if result.policy and data["runs"] > 1:
        yield line("recovery", f"took over in {data['recovery_share']:.2%} of runs")
    elif result.policy and True in (steps := data["recovering"]):
        yield line("recovery", f"took over at step {steps.index(True)}, {sum(steps)} steps in all")
    elif result.policy:
        yield line("recovery", "never took over")
    if result.csv:
        yield line("wrote", str(result.csv))


def listed(result: Catalogue) -> Iterator[str]:
    if result.text is not None:
        yield from result.text.splitlines()
        return
    rows = [
        [e.name, *(str(len(x) or "-") for x in (e.states, e.inputs, e.outputs)), e.summary]
        for e in result.models
    ]
    yield from table([["name", "states", "inputs", "outputs", "what it is"], *rows])


def honest_run(found: Unattacked | None) -> Iterator[str]:
    if found:
        alarms = "in a run with a false alarm" if found.alarms_first else "with no alarm"
        run = f"{against(found.crossing)}, {alarms}; replayed exactly with zero injections"
        yield line("honest", f"{run}, in {found.proof}" if found.proof else run)


def footer(result: Result, assumed: list[str] | None = None, reason: bool = True) -> Iterator[str]:
    """Without `reason` where the headline has given it."""
    if reason and result.reason:
        yield line("open", result.reason)
    loop = result.statement.loop
    for note in result.notes:
        imported = (loop.controller or loop.policy) and note not in result.doubts
        yield line("import" if imported else "note", note)
    if result.weak_plants:
        yield line(
            "plants", "what is said of single plants with no attacker is float analysis on a grid"
        )
    yield line("assumes", "; ".join(assumed or assumptions(result.statement)))
    if result.evidence:
        yield line("evidence", _EVIDENCE[result.evidence])
    for path in filter(None, (result.proof, result.smtlib)):
        yield line("wrote", str(path))


def _end(result: Result) -> str:
    steps = result.statement.horizon
    return f"step {steps} ({number(steps * result.statement.loop.dt, 6)} s)"


def span(result: Result) -> str:
    return "for all time" if result.horizon == math.inf else f"up to {_end(result)}"


def _when(approach: Approach) -> str:
    return f"step {approach.step} ({number(approach.time, 6)} s)"


def against(approach: Approach, bound: bool = False) -> str:
    units = f" {approach.unit}" if approach.unit else ""
    relation = "reaches" if not bound else "<=" if approach.side == "upper" else ">="
    return (
        f"{approach.name} {relation} {number(approach.value, 7)}{units}, "
        f"{number(abs(approach.margin), 3)} {'inside' if bound else 'past'} "
        f"its {approach.side} limit of {number(approach.limit)}{units}"
    )


def _sooner(result: CertifyResult) -> str:
    if result.attack_step == 0:
        return "the initial set is not inside the safe set"
    if result.first_unsafe_step is not None:
        return "no attack is quicker (proved)"
    proved = f"none up to step {result.safe_through}; " if result.safe_through >= 0 else ""
    return f"{proved}a quicker attack is not ruled out"


def _help_from_noise(result: CertifyResult) -> str:
    if result.needs_noise is False:
        return "the attacker needs no help from it"
    opening = "this attack needs its help" if result.needs_noise else "this attack uses its help"
    if result.step_without_noise is not None:
        return (
            f"{opening}; with no noise, the attacker succeeds at step {result.step_without_noise}"
        )
    if result.safe_without_noise:
        span = "for all time" if result.horizon == math.inf else f"up to step {result.horizon}"
        return f"{opening}; with no noise, the loop is safe {span}"
    return f"{opening}; whether one succeeds with no noise is not settled"


def _alarms(step: int | None) -> Iterator[str]:
    if step is not None:
        yield line(
            "note", f"every run alarms by step {step}, so later steps say nothing of the plant"
        )
