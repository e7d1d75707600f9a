"""A model in the checker's exact numbers, and its networks back in doubles."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from ..models import InputError, Model, NoiseMode
from ..models import network as networks
from ..models.adaptive import DetectorPolicy
from ..models.detectors import Detector
from ..models.linalg import Array, factor
from ..models.model import MATRICES
from ..models.simulation.batch import weight
from ..models.simulation.variants import require_controller
from ..proofs.kernel.blocks import TruePlant
from ..proofs.kernel.diagram import Noise
from ..proofs.kernel.exact import FREE, ZERO, Matrix, Range, axes, decimal
from ..proofs.kernel.loop import Authentication, Limit, Loop
from ..proofs.kernel.rules import RULES, Rule
from ..proofs.networks.network import RANGES, ExactLayer, ExactNetwork
from ..proofs.networks.policy import Policy


def exact_loop(model: Model, noise: NoiseMode = "none", kappa: Fraction = ZERO) -> Loop:
    """The model in exact numbers: typed ones as typed, derived ones as their shortest decimals."""

    blocks: dict[str, Any] = {
        name: None if array is None else model.typed.get(name) or exact_matrix(array)
        for name, array in ((name, getattr(model, name)) for name in MATRICES)
    }
    whole = model.whole_residual_rule
    detector = whole and exact_rule(whole, model.S_inv)
    sources = {key: value for key, value in model.typed.items() if key not in (*MATRICES, "E", "F")}
    for i, each in enumerate(model.detectors):
        sources |= {f"far{i + 1}" if i else "far": ((each.far,),)} if each.far else {}
    if model.disturbances:
        blocks |= {key: model.typed.get(key) or exact_matrix(getattr(model, key)) for key in "EF"}
    if model.plant:
        blocks["plant"] = TruePlant(*map(exact_matrix, model.plant))
    require_controller(model)
    boxes = zip(model.states, axes(len(model.states)), exact_ranges(model.safe))
    return Loop(
        name=model.name,
        dt=model.dt,
        states=model.states,
        inputs=model.inputs,
        outputs=model.outputs,
        **blocks,
        detector=detector,
        noise=_noise(model, noise, Fraction(kappa)),
        actuator_attack=exact_ranges(model.actuator_attack),
        sensor_attack=exact_ranges(model.sensor_attack),
        input_limits=exact_ranges(model.input_limits),
        output_limits=exact_ranges(model.output_limits),
        safe=(
            *(Limit(*box) for box in boxes if box[2] != FREE),
            *(
                Limit(name, row, *exact_ranges([allowed]))
                for name, row, allowed in model.constraints
            ),
        ),
        initial=exact_ranges(model.initial),
        initial_error=model.initial_error and exact_ranges(model.initial_error),
        authentication=tuple(Authentication(*each) for each in model.authentication),
        controller=model.controller and exact_network(model.controller),
        policy=model.policy and _policy(model, model.policy),
        envelope=model.envelope,
        operating_point=dict(model.operating_point),
        units=dict(model.units),
        sources=sources,
        declared=model.declared,
        disturbances=model.disturbances,
        disturbance=model.disturbance,
        setpoint=model.setpoint,
        rates=model.rates,
        durations=model.durations,
        compensator=model.compensator,
        bank=tuple(
            test._replace(rule=exact_rule(test.rule, weight(model, f"tested{i}", test.rule)))
            for i, test in enumerate(model.bank)
        ),
        family=model.family,
    )


def exact_rule(detector: Detector, S_inv: Array) -> Rule:
    rule = RULES[detector.rule_kind]
    return rule(exact_matrix(S_inv), Fraction(detector.threshold), **detector.rule_parameters)


def exact_matrix(array: Any) -> Matrix:
    return tuple(tuple(decimal(e) if e else ZERO for e in row) for row in array.tolist())


def exact_ranges(ranges: Sequence[Range]) -> tuple[Range, ...]:
    """With every finite end a Fraction. A model built in Python may hold ints or doubles."""
    return tuple(Range(*(e if abs(e) == math.inf else Fraction(e) for e in r)) for r in ranges)


def _noise(model: Model, mode: NoiseMode, kappa: Fraction) -> Noise:
    if mode == "gaussian":
        G, H = map(exact_matrix, model.noise_factors)
        if (own := model.input_noise) and own.covariance is not None:
            rest = np.zeros_like(model.A) if own.process is None else own.process
            G, J = exact_matrix(factor(rest)), exact_matrix(factor(own.covariance))
            return Noise("gaussian", G=G, H=H, kappa=kappa, J=J if J[0] else ())
        return Noise("gaussian", G=G, H=H, kappa=kappa)
    if mode == "none":
        return Noise()
    if model.process_bound is None or model.sensor_bound is None:
        key = "process_bound" if model.process_bound is None else "sensor_bound"
        raise InputError(
            f"{model.source}: noise.{key}: missing, and bounded noise needs it. "
            f"Add {key} to [noise], or choose another noise mode."
        )
    on_inputs = model.input_noise.bound if model.input_noise else None
    return Noise("bounded", model.process_bound, model.sensor_bound, input_bound=on_inputs or ())


def exact_network(network: networks.Network) -> ExactNetwork:
    layers = (
        ExactLayer(
            exact_matrix(layer.weight),
            tuple(map(decimal, layer.bias)),
            layer.activation,
            ranges_between(layer.low, layer.high)
            if layer.activation == "clip"
            else (RANGES[layer.activation],) * len(layer.bias),
        )
        for layer in network.layers
    )
    return ExactNetwork(tuple(layers), network.precision)


def float_network(network: ExactNetwork) -> networks.Network:
    layers: list[networks.Layer] = []
    for layer in network.layers:
        # A large layer is slow to convert, and one question asks for it several times.
        if "doubles" not in (kept := vars(layer)):
            low, high = np.array(layer.limits, dtype=float).T
            weight = [[e.numerator / e.denominator for e in row] for row in layer.weight]
            kept["doubles"] = networks.Layer.of(weight, layer.bias, low, high, layer.activation)
        layers.append(kept["doubles"])
    return networks.Network(layers, network.precision)


def float_policy(policy: Policy) -> DetectorPolicy:
    network, betas = float_network(policy.network), tuple(map(float, policy.betas))
    return DetectorPolicy(network, betas, policy.max_window, filters=policy.filters)


def _policy(model: Model, policy: DetectorPolicy) -> Policy:
    betas = tuple(map(decimal, policy.betas))
    network, S_inv = exact_network(policy.network), exact_matrix(model.S_inv)
    return Policy(network, betas, policy.max_window, S_inv, policy.filters)


def ranges_between(low: Any, high: Any) -> tuple[Range, ...]:
    pairs = zip(low.tolist(), high.tolist())
    return tuple(
        Range(*(end if math.isinf(end) else decimal(end) for end in pair)) for pair in pairs
    )
