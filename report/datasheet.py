"""The sections that say which loop a page is about."""

from collections.abc import Sequence
from dataclasses import replace

from ..models import Model
from ..proofs import Proof
from ..proofs.alarm.failover import Failover
from ..proofs.kernel.claims import Escapes, FailsToRecover, Guarded, Recovers, Returns
from ..proofs.kernel.exact import NOTHING
from ..proofs.kernel.loop import Limit, Loop
from ..proofs.wording import failover_assumptions, network_text
from ..verify import AuditResult
from . import parts
from .block_diagram import draw
from .false_alarms import false_alarms
from .html import Page, Section, Table
from .matrices import matrices, noise
from .parts import Tables, counted, figure, span, stated, unit_of
from .subject import Subject, loop_of

_MOST_ROWS, _MOST_TERMS = 60, 6
_PLANTS = (
    "Each parameter is constant through a run, anywhere in its range, and known to the attacker. "
    "The controller and the detector keep the nominal values. Bounds hold for every such plant; an "
    "attack needs only one."
)
_HONEST = (
    "The claim says nothing of an attacker who can change one of these, the controller, the "
    "observer or the detectors."
)
_FILE_ALONE = (
    "There is no model file, so this is the loop as the proof itself states it. Names and units "
    "are its author's word."
)


def described(
    page: Page, result: object, proof: Proof | None, subject: Subject | None, file: str
) -> Page:
    """`file` is the one in the dossier to look in for what is too large to print."""
    model, tables = (subject.proved, subject.tables) if subject else (None, {})
    loop = proof.loop if proof else model and loop_of(model)
    assert loop
    claim = proof and proof.claim
    if isinstance(claim, Recovers | FailsToRecover):
        details = [*_plants(loop, proof), matrices(loop, file, observed=False)]
        return replace(page, overview=_safe_set(loop), details=details)
    attacker = not isinstance(claim, Returns | Escapes)
    # A question through the alarm that was left open has a guard, but no claim about it.
    asked = getattr(getattr(result, "certification", result), "failover", None)
    if not (failover := getattr(claim, "failover", None)):
        failover = asked if isinstance(asked, Failover) else None
    drawing = draw(loop, tables, failover, attacker, isinstance(claim, Guarded))
    drawn = Section("The loop", "" if subject else _FILE_ALONE, drawing=drawing)
    audit = result.detector if isinstance(result, AuditResult) else None
    rate, figures = false_alarms(loop, model, audit.far if audit else None)
    overview = [*_safe_set(loop), rate, drawn, _channels(loop, attacker), *_plants(loop, proof)]
    details = [
        _plant(loop, tables),
        _controller(loop, tables, proof),
        _detectors(loop, model),
        noise(loop, proof, model, file),
        matrices(loop, file),
    ]
    caveats = page.caveats | {"false_alarms": figures}
    return replace(page, overview=overview, details=details, caveats=caveats)


def _channels(loop: Loop, attacker: bool) -> Section:
    channels = parts.channels(loop)
    if not attacker:
        channels = [each._replace(attacked=False, attack="nothing") for each in channels]
    channels.sort(key=lambda each: not each.attacked)
    rows = [
        [name, kind, "ATTACKED" if attacked else "honest", *rest]
        for name, kind, attacked, *rest in channels
    ]
    head = ["channel", "kind", "assumed", "the attacker adds", "limits", "operating point"]
    held = sum(each.attacked for each in channels)
    table = _filled(Table(head, rows, marked=held))
    honest = ", ".join(each.name for each in channels if not each.attacked)
    text = f"Assumed honest: {honest}. {_HONEST}"
    if not honest:
        text = (
            "No channel is assumed honest. The controller, the observer and the detectors are: "
            "the attacker cannot change them."
        )
    elif not held:
        why = "the model gives none away in [attack], or all are protected"
        why = why if attacker else "this claim has no attacker"
        text = f"Every channel is assumed honest: {why}. Nothing here is about an attack."
    return Section("Channels", text, tables=[table])


def _safe_set(loop: Loop) -> list[Section]:
    outputs = loop.true_outputs
    rows = [
        [
            each.name,
            "the output's true value" if outputs.get(each.name) == each.row else _sum(loop, each),
            span(each.range.moved(loop.offset(each.row)), 10) + unit_of(loop, each.name),
        ]
        for each in loop.safe[:_MOST_ROWS]
    ]
    table = Table(["limit", "on", "must stay within"], rows)
    return [Section("The safe set", tables=[table], after=_more(loop.safe))] if rows else []


def _sum(loop: Loop, limit: Limit) -> str:
    """A limit's name is only a label, so its row is spelt out."""
    terms = [(state, weight) for state, weight in zip(loop.states, limit.row) if weight]
    if [weight for _, weight in terms] == [1]:
        return f"the state {terms[0][0]}"
    shown = [state if weight == 1 else f"{figure(weight, 6)} {state}" for state, weight in terms]
    if len(shown) > _MOST_TERMS:
        shown[_MOST_TERMS - 1 :] = [f"{len(shown) - _MOST_TERMS + 1} more terms"]
    return " + ".join(shown).replace("+ -", "- ") or "0"


def _plants(loop: Loop, proof: Proof | None) -> list[Section]:
    if not loop.family:
        return []
    point = proof.run.parameters if proof and proof.run else ()
    head = ["parameter", "nominal", "from", "to", *["in this run"] * bool(point)]
    rows = [
        [name, *(figure(each, 6) for each in (value, *ends, *point[i : i + 1]))]
        for i, (name, value, ends) in enumerate(loop.family.parameters)
    ]
    return [Section("The plants: ranges of parameters", _PLANTS, tables=[Table(head, rows)])]


def _plant(loop: Loop, tables: Tables) -> Section:
    plant, ranged = (
        tables.get("plant", {}),
        [p.name for p in loop.family.parameters] if loop.family else [],
    )
    continuous = "A_continuous" in loop.sources
    time = "continuous, with its inputs held over each step" if continuous else "discrete"
    facts = [("time", f"{time}; a step is {figure(loop.dt)} s")]
    own = len(loop.states[: loop.declared])
    states = ", ".join(loop.states[: min(own, _MOST_ROWS)]) + ", …" * (own > _MOST_ROWS)
    if added := len(loop.states) - own:
        states += f"{', and ' * bool(own)}{added} for transfer functions, delays or estimates"
    facts.append(("states", f"{len(loop.states)}: {states}" if own else states))
    for key, label in (
        ("num", "numerator"),
        ("den", "denominator"),
        ("delay", "dead time [s]"),
        ("output_delay", "sensors' delay [s]"),
    ):
        facts += [(label, stated(plant[key]))] if key in plant else []
    if not plant:
        delays = (
            ("dead time", parts.input_delay(loop)),
            ("sensors' delay", parts.output_delay(loop)),
        )
        facts += [(label, delay) for label, delay in delays if delay]
    fixed = [
        f"{name} = {stated(each.get('value') if isinstance(each, dict) else each)}"
        for name, each in tables.get("parameters", {}).items()
        if name not in ranged
    ]
    facts += [("taken as exact", ", ".join(fixed[:_MOST_ROWS]))] * bool(fixed)
    if not ranged:
        facts.append(("ranges", "none: the claim is about this one plant, and no other near it"))
    rows = [
        [name, "disturbance", span(ends) + unit_of(loop, name) + parts.pace(loop, "disturbance", i)]
        for i, (name, ends) in enumerate(zip(loop.disturbances, loop.disturbance))
    ]
    rows += [
        [name, "set-point", span(ends) + unit_of(loop, name) + parts.pace(loop, "setpoint", i)]
        for i, (name, ends) in enumerate(zip(loop.outputs, loop.setpoint))
        if ends != NOTHING
    ]
    outside = Table(["signal", "kind", "from its operating point"], rows)
    return Section("The plant", facts=facts, tables=[outside] * bool(rows))


def _controller(loop: Loop, tables: Tables, proof: Proof | None) -> Section:
    own = tables.get("controller") or {}
    facts = [("kind", "; ".join(parts.controller_kinds(loop, tables)))]
    if loop.controller:
        facts.append(("weights", network_text(loop.controller)))
    elif any(map(any, loop.K)):
        facts.append(("acts on", f"the {'predicted' if loop.M is None else 'filtered'} estimate"))
        facts += [(key, stated(own[key])) for key in ("K", "Q", "R") if key in own]
    facts += [(key, stated(own[key])) for key in ("integrate", "Ki") if key in own]
    if tables:
        typed = "L" in tables.get("observer", {})
        facts.append(("observer", "its gain is given" if typed else "a steady-state Kalman filter"))
    if failover := getattr(proof and proof.claim, "failover", None):
        facts.append(("after an alarm", "; ".join(failover_assumptions(loop, failover))))
    keys = ("kp", "ti", "ki", "td", "kd", "tf", "tt")
    rows = [
        [
            pid.get("measures") or loop.outputs[0],
            pid.get("drives") or loop.inputs[0],
            *(stated(pid.get(key, "")) for key in keys),
        ]
        for pid in own.get("pid") or ()
    ]
    pids = [_filled(Table(["measures", "drives", *keys], rows))] if rows else []
    return Section("The controller", facts=facts, tables=pids)


def _detectors(loop: Loop, model: Model | None) -> Section:
    if not (tests := parts.tests(loop)):
        return Section("The detectors", "There is none, so every attack is stealthy.")
    table = Table(["kind", "reads", "settings", "threshold"], list(map(list, tests[:_MOST_ROWS])))
    text = f"{counted(len(tests), 'test')}, and any one's alarm is an alarm. " * (len(tests) > 1)
    text += "A test alarms when its statistic reaches its threshold."
    if model and not loop.policy:
        if any(each.settings.get("scale") == "physical" for each in model.detectors):
            text += " Some read their residuals in physical units: see the model file."
        elif model.detectors:
            text += " Residuals are measured in their own standard deviations."
    return Section("The detectors", text, tables=[_filled(table)], after=_more(tests))


def _filled(table: Table) -> Table:
    """Without its empty columns."""
    kept = [i for i in range(len(table.head)) if any(row[i] for row in table.rows)]
    rows = [[row[i] for i in kept] for row in table.rows]
    return replace(table, head=[table.head[i] for i in kept], rows=rows)


def _more(items: Sequence[object]) -> str:
    return f"The files have {len(items) - _MOST_ROWS} more." * (len(items) > _MOST_ROWS)
