"""The checker's rule for one leaf of a cover, in doubles and for many boxes at once."""

from typing import NamedTuple

import numpy as np

from ...models.adaptive import DetectorPolicy, Flags, window_of
from ...models.linalg import Array
from ...models.network import Layer, Network
from ..conic.bands import activate, band


class Leaves(NamedTuple):
    """For each box."""

    claims: Array
    """[box][claim]: at a silent step, the most that each direction can be, then the threshold, then
    minus the window. All are -inf in a box that always alarms."""
    blame: Array
    """[box][input]: how much of the enclosure's looseness comes from that input's width."""


class _Forms(NamedTuple):
    """[box][unit]: centre + terms . e, unless `loose`; and within low..high in any case."""

    centre: Array
    terms: Array
    loose: Flags
    low: Array
    high: Array


def judge(policy: DetectorPolicy, S_inv: Array, directions: Array, boxes: Array) -> Leaves:
    """`boxes` is [box][input][low, high], and the directions have no part in the readings."""
    m, size = len(S_inv), boxes.shape[1]
    low, high = boxes[..., 0], boxes[..., 1]
    loose = np.isinf(high - low)
    centre, radius = (np.where(loose, 0.0, each / 2) for each in (low + high, high - low))
    inputs = _Forms(centre, radius[..., None] * np.eye(size), loose, low, high)
    ceiling, outputs, sources = _enclose(policy.network, inputs)
    highest, errors = outputs.high[:, 0], np.abs(ceiling.terms[:, 0, size:])
    sloped = np.where(ceiling.loose[:, 0], np.inf, ceiling.centre[:, 0] + errors.sum(axis=1))
    ceilings = (sloped, ceiling.terms[:, 0, :size]), (highest, np.zeros_like(centre))

    middles, terms = centre @ directions.T, radius[:, None] * directions
    most, alarms = middles + np.abs(terms).sum(axis=2), highest <= 0
    for point in (centre[:, :m], np.clip(0.0, low[:, :m], high[:, :m])):
        slope = point @ S_inv
        for level, own in ceilings:
            constant = level - (slope * (2 * centre[:, :m] - point)).sum(axis=1)
            margin = own.copy()
            margin[:, :m] -= 2 * slope * radius[:, :m]
            alarms |= constant + np.abs(margin).sum(axis=1) <= 0
            for i in np.flatnonzero(directions.any(axis=0)):
                share = -terms[..., i] / margin[:, i, None]
                spread = np.abs(terms + share[..., None] * margin[:, None]).sum(axis=2)
                lifted = middles + share * constant[:, None] + spread
                most = np.fmin(most, np.where((share > 0) & (share < np.inf), lifted, np.inf))
    window = window_of(outputs.low, policy.max_window)
    claims = np.column_stack([most, highest, -window])
    claims[alarms] = -np.inf

    blame = np.einsum("bs,bsi->bi", errors, sources[:, size:])
    blame += 0.05 * np.abs(ceiling.terms[:, 0, :size])
    blame[:, :m] += radius[:, :m] ** 2 * np.diag(S_inv)
    blame += (ceiling.loose[:, :1] & loose) * (1 + blame.max(axis=1, keepdims=True))
    return Leaves(np.where(np.isnan(claims), np.inf, claims), np.nan_to_num(blame))


def _enclose(network: Network, values: _Forms) -> tuple[_Forms, _Forms, Array]:
    """What caps the threshold, the outputs, and [box][symbol][input]: each symbol's origin."""
    count, size = values.centre.shape
    sources = np.broadcast_to(np.eye(size), (count, size, size))
    unbounded, arguments = values.loose[..., None] * np.eye(size), values
    for layer in network.layers:
        arguments = t = _affine(layer, values)
        low, high = activate(layer, t.low), activate(layer, t.high)
        slope, least, most = band(layer, t.low, t.high, t.loose)
        loose = np.isinf(most - least)
        middle, radius = (np.where(loose, 0.0, each / 2) for each in (least + most, most - least))
        fresh = np.flatnonzero(radius.any(axis=0))
        new = radius[..., None] * np.eye(len(layer.bias))[:, fresh]
        terms = np.concatenate([slope[..., None] * t.terms, new], axis=2)
        values = _Forms(slope * t.centre + middle, terms, loose, low, high)
        origins = np.where(
            t.loose[..., None], np.abs(layer.weight) @ unbounded, np.abs(t.terms) @ sources
        )
        origins /= np.maximum(origins.sum(axis=2, keepdims=True), 1e-300)
        sources = np.concatenate([sources, origins[:, fresh]], axis=1)
        unbounded = origins * loose[..., None]
    last = network.layers[-1]
    ceiling = arguments if last.activation == "clip" and last.low[0] <= 0 else values
    return ceiling, values, sources[:, : ceiling.terms.shape[2]]


def _affine(layer: Layer, x: _Forms) -> _Forms:
    weight = layer.weight
    centre, terms = x.centre @ weight.T + layer.bias, weight @ x.terms
    radius, loose = np.abs(terms).sum(axis=2), x.loose @ (weight != 0).T
    low, high = centre - radius, centre + radius
    if loose.any():
        signed = np.hstack([np.maximum(weight, 0), np.maximum(-weight, 0)]).T

        def furthest(ends: Array) -> Array:
            endless = np.isinf(ends)
            return np.where(endless @ (signed > 0), np.inf, np.where(endless, 0, ends) @ signed)

        low = np.where(loose, layer.bias - furthest(np.hstack([-x.low, x.high])), low)
        high = np.where(loose, layer.bias + furthest(np.hstack([x.high, -x.low])), high)
    return _Forms(centre, terms, loose, low, high)
