"""A plant's matrices and names."""

import numpy as np

from ..errors import InputError
from ..linalg import Array
from ..size_limits import MAX_NAME, MAX_SIZE
from .draft import Draft
from .internal_delays import closed, internal_channels, refuse_internal_delays
from .scopes import Scope, fitted
from .search import FoundPlant
from .transfer import read_transfer

_LONGEST_UNIT = 40
_IF_NOT_E = "If {} is something else, add --descriptor ignore."


def read_plant(plant: FoundPlant, descriptor: str | None) -> Draft:
    scope, (n, p, m) = plant.scope, plant.sizes
    refuse_internal_delays(scope)
    if plant.transfer:
        return _transfer_function(plant, plant.transfer)
    hidden = internal_channels(scope)
    p, m = p + hidden, m and m + hidden
    E = scope.find("E" + plant.A[1:], "E", like=plant.A)
    E = E if E and fitted(scope.variables[E], n, n) else None
    if E and descriptor != "ignore":
        _refuse_singular(scope, E, n)
    draft = Draft(plant, scope.matrix(plant.A, n, n), scope.matrix(plant.B, n, p), None, None)
    draft.found.append(plant.summary)
    draft.used |= {
        scope.label(key) for key in (plant.A, plant.B, plant.C, plant.C and plant.D) if key
    }
    if plant.C and m:
        draft.C, draft.D = scope.matrix(plant.C, m, n), np.zeros((m, p))
        if not plant.D:
            draft.assumed.append("D = 0, as the file has none")
        elif not fitted(scope.variables[plant.D], 1, 1) or scope.matrix(plant.D).any():
            draft.D = scope.matrix(plant.D, m, p)  # MATLAB lets a single 0 stand for any size.
    if hidden and draft.C is not None and draft.D is not None:
        matrices = closed(scope, hidden, draft.A, draft.B, draft.C, draft.D)
        draft.A, draft.B, draft.C, draft.D = matrices
        draft.found.append("internal delays of zero, whose channels are closed into the matrices")
    if scope.is_object:
        offsets = (scope.find(name) for name in ("dx0", "x0", "u0", "y0"))
        if keys := [key for key in offsets if key and scope.matrix(key).any()]:
            draft.assumed.append(
                f"signals are deviations: the offsets {', '.join(keys)} are left out"
            )
    if E:
        _descriptor(draft, E, descriptor)
    _names(draft)
    return draft


def _transfer_function(plant: FoundPlant, keys: tuple[str, ...]) -> Draft:
    empty, scope = np.zeros((0, 0)), plant.scope
    draft = Draft(plant, empty, empty, None, None, transfer=read_transfer(scope, keys))
    draft.found.append(plant.summary)
    draft.used |= set(map(scope.label, keys))
    if not scope.is_object:
        draft.assumed.append(
            f"{keys[0]} and {keys[1]} are polynomials with the highest power first"
        )
    _names(draft)
    return draft


def _refuse_singular(scope: Scope, key: str, n: int) -> None:
    large = n > MAX_SIZE
    # Of a matrix too large to make dense, only the rows of zeros are counted.
    rank = len(np.unique(scope.variables[key].nonzero()[0])) if large else _rank(scope.matrix(key))
    if rank < n:
        label = scope.label(key)
        raise InputError(
            f"found a descriptor plant, E x' = A x + B u, whose {label} is singular (rank "
            f"{'at most ' * large}{rank} of {n}). It has algebraic equations, which a model cannot "
            f"hold. Remove them first, as with MATLAB's dss2ss. {_IF_NOT_E.format(label)}"
        )


def _descriptor(draft: Draft, key: str, choice: str | None) -> None:
    scope, n = draft.plant.scope, len(draft.A)
    label = scope.label(key)
    draft.used.add(label)
    if choice == "ignore":
        draft.assumed.append(f"{label} is no part of the plant (--descriptor ignore)")
        return
    if np.array_equal(E := scope.matrix(key, n, n), np.eye(n)):
        return
    if choice is None:
        draft.doubts.append(
            f"{label} is invertible, and looks like that of a descriptor plant, E x' = A x + B u. "
            f"Add --descriptor solve to use E^-1 A and E^-1 B. {_IF_NOT_E.format(label)}"
        )
    draft.A, draft.B = (np.linalg.solve(E, X).astype(np.float64) for X in (draft.A, draft.B))
    if not (np.abs(np.hstack([draft.A, draft.B])) < 1e100).all():
        raise InputError(f"{label}: E^-1 A or E^-1 B overflows. Change the units.")
    draft.assumed.append(f"A and B are E^-1 A and E^-1 B, computed in doubles from {label}")


def _rank(E: Array) -> int:
    """With rows and columns scaled, so that mixed units do not pass for a lost rank."""
    for axis in (0, 1):
        size = np.abs(E).max(axis=axis, keepdims=True)
        E = E / np.where(size > 0, size, 1)
    return int(np.linalg.matrix_rank(E))


def _plain(text: str, longest: int = _LONGEST_UNIT) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text[:longest]).split())


def _names(draft: Draft) -> None:
    scope, taken = draft.plant.scope, set()
    for kind, letter, count in zip(("state", "input", "output"), "xuy", draft.plant.sizes):
        given = scope.texts(f"{kind}name", f"{kind}names", f"{kind}s", f"{kind}labels")
        if given and len(given) != count:
            draft.assumed.append(
                f"default {kind} names: the file has {len(given)}, not {count or 0}"
            )
            given = []
        # An output is often named after the state that it reads; it may not share an input's name.
        taken = taken if kind == "output" else set()
        names = draft.names[f"{kind}s"] = []
        for i in range(count or 0):
            name = stem = (_plain(given[i], MAX_NAME - 5) if given else "") or f"{letter}{i + 1}"
            copy = 1
            while name.casefold() in taken:
                name = f"{stem} {(copy := copy + 1)}"
            taken.add(name.casefold())
            names.append(name)
        if given:
            draft.found.append(f"{kind} names")
            if names != given:
                draft.assumed.append(
                    f"{kind} names are changed to be unique, short and on one line"
                )
        if len(units := scope.texts(f"{kind}unit", f"{kind}units")) == count:
            draft.units |= {name: unit for name, unit in zip(names, map(_plain, units)) if unit}
