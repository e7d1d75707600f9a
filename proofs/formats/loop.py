"""Reading the loop that a proof file states."""

import math
from dataclasses import fields
from typing import Any

from ..kernel.diagram import Noise
from ..kernel.exact import ZERO, Vector
from ..kernel.limits import MOST_NAMES, MOST_PHASES
from ..kernel.loop import EXTENSIONS, Authentication, Limit, Loop
from .fields import Field
from .rules import read_rule


def read_loop(data: Field) -> Loop:
    data.only(*(each.name for each in fields(Loop)))
    states, inputs, outputs = (_names(data[key]) for key in ("states", "inputs", "outputs"))
    n, p, m = len(states), len(inputs), len(outputs)
    blocks: dict[str, Any] = {}
    if any(data[key] for key in EXTENSIONS):
        from .blocks import read_blocks

        blocks = read_blocks(data, n, p, m)
    loop = Loop(
        **blocks,
        name=data["name"].text(),
        dt=data["dt"].positive(),
        states=states,
        inputs=inputs,
        outputs=outputs,
        A=data["A"].matrix(n, n),
        B=data["B"].matrix(n, p),
        C=data["C"].matrix(m, n),
        D=data["D"].matrix(m, p),
        K=data["K"].matrix(p, n),
        L=data["L"].matrix(n, m),
        M=data["M"].matrix(n, m) if data["M"] else None,
        detector=read_rule(data["detector"], m, scalar=False),
        noise=_noise(data["noise"], n, m, p + len(blocks.get("disturbances", ()))),
        actuator_attack=data["actuator_attack"].ranges(p),
        sensor_attack=data["sensor_attack"].ranges(m),
        input_limits=data["input_limits"].ranges(p),
        output_limits=data["output_limits"].ranges(m),
        safe=_limits(data["safe"], n),
        initial=data["initial"].ranges(n),
        initial_error=data["initial_error"].ranges(n) if data["initial_error"] else None,
        initial_limits=_limits(data["initial_limits"], n),
        authentication=_authentication(data["authentication"], m),
        **_networks(data, n, p, m, blocks.get("bank", ())),
        operating_point={
            key: entry.vector({"states": n, "inputs": p, "outputs": m}[key])
            for key, entry in data["operating_point"].only("states", "inputs", "outputs").entries()
        },
        units={key: entry.text() for key, entry in data["units"].entries()},
        sources={key: entry.matrix(None, None) for key, entry in data["sources"].entries()},
    )
    if loop.M is not None and any(any(row) for row in loop.D):
        data["D"].fail("zeros, because the controller acts on the filtered estimate")
    if loop.compensator and any(map(any, loop.compensator.D)) and any(map(any, loop.D)):
        data["D"].fail("zeros, because the controller acts on the reading at once")
    if loop.setpoint and not loop.compensator:
        data["setpoint"].fail("none, since there is no compensator to read it")
    if loop.family:
        from .robust import require_meaning

        require_meaning(data["family"], loop)
    signed = {("sensor_attack", each.sensor) for each in loop.authentication}
    if signed & {each[:2] for each in loop.rates}:
        data["rates"].fail("no rate on an authenticated sensor")
    if not all(loop.sensor_attack[each.sensor].holds(ZERO) for each in loop.authentication):
        data["sensor_attack"].fail("a range that holds 0 for each authenticated sensor")
    return loop


def _networks(data: Field, n: int, p: int, m: int, bank: Any) -> dict[str, Any]:
    if not (data["controller"] or data["policy"] or data["envelope"]):
        return {}
    from .networks import read_envelope, read_network, read_policy

    return {
        "controller": read_network(data["controller"], n, (p,)) if data["controller"] else None,
        "policy": read_policy(data["policy"], m, bank) if data["policy"] else None,
        "envelope": read_envelope(data["envelope"], m) if data["envelope"] else None,
    }


def _names(data: Field) -> tuple[str, ...]:
    names = tuple(item.text() for item in data.items())
    if not 1 <= len(names) <= MOST_NAMES or len(set(names)) < len(names):
        data.fail(f"1 to {MOST_NAMES} different names")
    return names


def _limits(data: Field, n: int) -> tuple[Limit, ...]:
    items = (item.only(*Limit._fields) for item in data.items())
    return tuple(Limit(i["name"].text(), read_row(i["row"], n), i["range"].range()) for i in items)


def read_row(data: Field, n: int) -> Vector:
    if not any(row := data.vector(n)):
        data.fail("a row that weighs some state, as one of zeros limits nothing")
    return row


def _authentication(data: Field, m: int) -> tuple[Authentication, ...]:
    result: list[Authentication] = []
    for item in data.items():
        period = item.only(*Authentication._fields)["period"].integer(1, MOST_PHASES)
        sensor, steps = item["sensor"].integer(0, m - 1), item["steps"].integer(1, period)
        phase = item["phase"].integer(0, period - 1) if item["phase"] else None
        result.append(Authentication(sensor, steps, period, phase))
        if math.prod(each.period for each in result) > MOST_PHASES or len(result) > m:
            data.fail(f"at most {MOST_PHASES} phases in all")
    return tuple(result)


def _noise(data: Field, n: int, m: int, inputs: int) -> Noise:
    mode = data["mode"].choice(["none", "bounded", "gaussian"])
    if mode == "bounded":
        data.only("mode", "process_bound", "sensor_bound", "input_bound")
        bounds = _sizes(data["process_bound"], n), _sizes(data["sensor_bound"], m)
        more = _sizes(data["input_bound"], inputs) if data["input_bound"] else ()
        return Noise("bounded", *bounds, input_bound=more)
    if mode == "gaussian":
        data.only("mode", "G", "H", "kappa", "J")
        G, H = data["G"].matrix(n, None), data["H"].matrix(m, None)
        J = data["J"].matrix(inputs, None) if data["J"] else ()
        return Noise("gaussian", G=G, H=H, kappa=data["kappa"].positive(), J=J)
    data.only("mode")
    return Noise()


def _sizes(data: Field, count: int) -> Vector:
    return tuple(item.size() for item in data.items(count))
