"""Fixed limits beside a policy, so that a certificate need not rest on the network."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from ...models import InputError, Model, with_detector
from ...models.adaptive import BETAS
from ...models.linalg import Array, lyapunov
from ...models.simulation.interpreter import linear_maps, upstream
from ...proofs.kernel.exact import decimal
from ...proofs.networks.policy import Envelope
from ..engine import Budget
from ..exact_loop import exact_loop, exact_matrix, ranges_between
from .engine import relax
from .silent import deviations

COST = 1e-3
"""The most that a shield adds to the false-alarm rate."""


def with_shield(model: Model, budget: Budget) -> Model:
    """The model with a chi-squared cap and an envelope beside its policy.

    Each limit is the tighter of two: the cover's, which raises no alarm that the policy does not,
    and the one that attack-free residuals pass with an equal share of `COST`.

    Parameters
    ----------
    model : Model
        With a policy. A detector of its own is kept.
    budget : Budget
        If it runs out before there is a cover, the attack-free limits stand alone.

    Returns
    -------
    Model

    Examples
    --------
    >>> from dataclasses import replace
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.adaptive import DetectorPolicy
    >>> from stealthbound.models.network import Layer, Network
    >>> from stealthbound.verify.engine import Budget
    >>> from stealthbound.verify.policy import with_shield
    >>> policy = DetectorPolicy(Network([Layer.of([[0, 0]], 9)]), betas=(), max_window=1)
    >>> with_shield(replace(load_model("ttc"), policy=policy), Budget()).envelope.betas
    (Fraction(1, 5), Fraction(3, 100))
    """
    if model.policy is None:
        raise InputError(f"{model.source}: found no detector policy to shield. Give one.")
    m, betas = len(model.outputs), model.policy.betas or BETAS
    cover = relax(exact_loop(replace(model, envelope=None)), budget).cover
    rows = np.diag(1 / deviations(model.S_inv, betas))
    low, high = np.full(len(rows), -np.inf), np.full(len(rows), np.inf)
    if cover:
        count = m * (1 + len(cover.envelope.betas))
        proved = np.array(cover.envelope.rows, dtype=float).reshape(-1, count)
        ends = np.array(cover.envelope.ranges, dtype=float).reshape(-1, 2).T
        # A policy that sees no means gets the default ones as further rows.
        rows = np.vstack([np.pad(proved, ((0, 0), (0, len(rows) - count))), rows[count:]])
        low, high = np.append(ends[0], low[count:]), np.append(ends[1], high[count:])
    share = COST / (len(rows) + 1)
    variances = ((rows @ _covariance(model, betas)) * rows).sum(axis=1)
    sizes = np.array([float(f"{each:.6g}") for each in -ndtri(share / 2) * np.sqrt(variances)])
    ranges = ranges_between(np.maximum(low, -sizes), np.minimum(high, sizes))
    envelope = Envelope(tuple(map(decimal, betas)), exact_matrix(rows), ranges)
    if model.detector is None:
        window = cover.window if cover else 1
        model = with_detector(model, detector="chi2", window=window, far=share)
        assert model.detector
        cap = min(model.detector.threshold, cover.cap) if cover else model.detector.threshold
        model = with_detector(model, threshold=cap)
    return replace(model, envelope=envelope)


def _covariance(model: Model, betas: tuple[float, ...]) -> Array:
    """The long-run covariance of the residual and its running means, with no attack."""
    bare = replace(model, policy=None, envelope=Envelope(tuple(map(decimal, betas)), (), ()))
    diagram, noise = bare.diagram, np.asarray(block_diag(model.residues.W, model.residues.V))
    # The residual depends on x - xhat alone. So hold xhat and u at zero, and let x be that error.
    used = upstream(diagram, ["u"], ["means"])
    means = {n: s.next for n, s in diagram.states.items() if n in used and s.block == "detector"}
    given, wanted = ["x", *means, "w", "v", "u"], ["x_next", "xhat_next", *means.values(), "means"]
    x, xhat, *later, seen = (
        each[:, : -len(model.inputs)] for each in linear_maps(diagram, given, wanted)
    )
    F, G = np.hsplit(np.vstack([x - xhat, *later]), [-len(noise)])
    return seen @ np.asarray(block_diag(lyapunov(F, G @ noise @ G.T), noise)) @ seen.T
