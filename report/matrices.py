"""A loop's matrices and noise as tables. Those too large to read are left to the files."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..models import Model
from ..proofs import Proof
from ..proofs.kernel.exact import definite_inverse
from ..proofs.kernel.loop import Loop
from ..proofs.wording import noise_text
from .html import Section, Table
from .parts import figure

_MOST_ROWS, _MOST_COLUMNS, _ACROSS = 14, 14, 7
"""A matrix is shown up to this size, with so many columns side by side."""
_MINUS = "\N{MINUS SIGN}"
_MOST_LISTED, _LONGEST_NAME = 24, 22
_ROUNDED = (
    "They are those of one step, in deviations from the operating point, and rounded to four "
    "digits. A proof holds them exactly. Those that are zero are left out."
)
Named = tuple[str, Any, Sequence[str], Sequence[str]]
"""A caption, a matrix, and the names of its rows and columns."""


def matrices(loop: Loop, where: str, observed: bool = True) -> Section:
    """`where` is the file to look in for large ones. A claim about recovery has no observer."""
    x, u, y, d = loop.states, loop.inputs, loop.outputs, loop.disturbances
    named: list[Named] = [("A", loop.A, x, x), ("B", loop.B, x, u), ("E", loop.E, x, d)]
    named += [("C", loop.C, y, x), ("D", loop.D, y, u), ("F", loop.F, y, d)] * observed
    if observed:
        if not loop.controller:
            estimate = "x̂" if loop.M is None else "(x̂ + M r)"
            named.append((f"K, for u = {_MINUS}K {estimate}", loop.K, u, x))
        named += [("L, the observer's gain", loop.L, x, y), ("M", loop.M, x, y)]
    if own := loop.compensator:
        c = [f"c{i + 1}" for i in range(len(own.A))]
        shapes = zip("ABCD", own, (c, c, u, u), (c, y, c, y))
        named += [(f"{key}c", each, rows, columns) for key, each, rows, columns in shapes]
        named.append(("Ec, the anti-windup on the clipped part of u", own.E, c, u))
    if true := loop.plant:
        shapes = zip("ABE", true, (x, u, d))
        named += [(f"The true plant's {key}", each, x, columns) for key, each, columns in shapes]
    E, D, F = (f" + {t}" * any(map(any, getattr(loop, t[0]))) for t in ("E d", "D u", "F d"))
    facts = [("nominal plant" if loop.family else "plant", f"x⁺ = A x + B u{E} + w")]
    if observed:
        facts += [
            ("reading", f"y = C x{D}{F} + v"),
            ("observer", f"x̂⁺ = A x̂ + B u + L r, with r = y {_MINUS} C x̂{D.replace('+', _MINUS)}"),
        ]
    if observed and own:
        facts.append(
            ("controller", f"c⁺ = Ac c + Bc e, and Cc c + Dc e adds to u; e = set-point {_MINUS} y")
        )
    return Section("Matrices", _ROUNDED, facts=facts, tables=list(_tables(named, where)))


def noise(loop: Loop, proof: Proof | None, model: Model | None, where: str) -> Section:
    """What the claim covers, and the covariances that the observer and the detectors rest on."""
    own, x, y = loop.noise, loop.states, loop.outputs
    driven = (*loop.inputs, *loop.disturbances)
    W, V, N = (_square(each) for each in (own.G, own.H, own.J))
    S = None
    if model and own.mode != "gaussian":
        W, V = model.W, model.V
        if model.input_noise and model.input_noise.covariance is not None:
            W, N = model.input_noise.process, model.input_noise.covariance
    if model:
        S = model.S
    elif weighed := loop.detector or loop.policy:
        S = definite_inverse(weighed.S_inv) if len(y) <= _MOST_COLUMNS else None
    facts, full = [], []
    for what, covariance, names in (
        ("process noise w", W, x),
        ("noise on the inputs", N, driven),
        ("sensor noise v", V, y),
        ("residual r", S, y),
    ):
        if covariance is None or not (array := _floats(covariance)).size:
            continue
        diagonal = np.diag(array)
        facts.append((f"{what}, standard deviation", _listed(names, np.sqrt(diagonal.clip(0)))))
        if (array != np.diag(diagonal)).any():
            full.append((f"Covariance of the {what}", array, names, names))
    for what, bound, names in (
        ("process noise w", own.process_bound, x),
        ("noise on the inputs", own.input_bound, driven),
        ("sensor noise v", own.sensor_bound, y),
    ):
        if own.mode == "bounded" and bound:
            facts.append((f"{what}, at most", _listed(names, _floats([bound])[0])))
    text = f"The claim is made with {noise_text(proof)}." if proof else ""
    if proof and own.mode != "gaussian" and any("deviation" in label for label, _ in facts):
        text += " The standard deviations serve only to design the observer and the detectors."
    if not facts:
        text += " No size of the noise is stated."
    return Section("Noise", text.strip(), facts=facts, tables=list(_tables(full, where)))


def _tables(named: Sequence[Named], where: str) -> Iterator[Table]:
    large = []
    for caption, matrix, rows, columns in named:
        if matrix is None or not (array := _floats(matrix)).any():
            continue
        if len(rows) > _MOST_ROWS or len(columns) > _MOST_COLUMNS:
            size = f"{len(rows)} \N{MULTIPLICATION SIGN} {len(columns)}"
            large.append([caption, size, str(np.count_nonzero(array)), _shown(np.abs(array).max())])
            continue
        for first in range(0, len(columns), _ACROSS):
            part = slice(first, first + _ACROSS)
            yield Table(
                ["", *map(_short, columns[part])],
                [[_short(name), *map(_shown, row[part])] for name, row in zip(rows, array)],
                caption + ", continued" * bool(first),
                style="matrix",
            )
    if large:
        head = ["matrix", "size", "entries that are not 0", "largest in size"]
        yield Table(head, large, f"Too large to print: see {where}")


def _floats(matrix: Any) -> np.ndarray:
    """A proof file may hold numbers that no double does."""
    try:
        return np.array(matrix, dtype=float)
    except OverflowError:
        return np.array([[max(min(e, 1e308), -1e308) for e in row] for row in matrix], dtype=float)


def _square(factor: Any) -> np.ndarray | None:
    with np.errstate(all="ignore"):
        return (root := _floats(factor)) @ root.T if factor else None


def _listed(names: Sequence[str], values: np.ndarray) -> str:
    if not values.any():
        return "0"
    if len(names) > _MOST_LISTED:
        return f"from {_shown(values.min())} to {_shown(values.max())}, over {len(names)} signals"
    listed = [f"{name}: {_shown(value)}" for name, value in zip(names, values) if value]
    return "; ".join(listed + ["the others: 0"] * (len(listed) < len(names)))


def _shown(value: float) -> str:
    return figure(value, 4)


def _short(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 9]}…{name[-8:]}"
