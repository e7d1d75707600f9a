"""Gains and covariances, and resolving what a file leaves open: time, sign and form."""

import numpy as np
from numpy.linalg import LinAlgError

from ..errors import InputError
from ..gains import kalman_filter_gain, zero_order_hold
from ..linalg import Array, is_stable
from ..modelfile.covariance import mended
from .draft import Draft
from .scopes import fitted

# Q and R are not here: they are as often the weights of an LQR.
_COVARIANCES = ("W V", "Qn Rn", "Qw Rv", "R1 R2", "Sigma_w Sigma_v")
_LEAVE_OUT = "--no-gains to leave the gains out"


def _look_up(draft: Draft, names: str, rows: int, columns: int) -> tuple[str, Array] | None:
    for scope in draft.homes:
        for name in names.split():
            key = scope.find(name, like="A" if draft.plant.scope.is_object else draft.plant.A)
            if key and fitted(scope.variables[key], rows, columns):
                return scope.label(key), scope.matrix(key, rows, columns)
    return None


def read_covariances(draft: Draft) -> None:
    n, _, m = draft.plant.sizes
    for process, sensor in map(str.split, _COVARIANCES if m else ()):
        W, V = _look_up(draft, process, n, n), _look_up(draft, sensor, m or 0, m or 0)
        if W is None or V is None:
            continue
        try:
            mended(W[1], W[0])
            mended(V[1], V[0])
        except InputError:
            continue
        draft.W, draft.V = W[1], V[1]
        draft.used |= {W[0], V[0]}
        draft.found.append(f"the covariances {W[0]} and {V[0]}")
        draft.assumed.append(f"{W[0]} is the process noise and {V[0]} the sensor's, at one step")
        return


def read_gains(draft: Draft, with_K: bool) -> None:
    n, p, m = draft.plant.sizes
    K = _look_up(draft, "Kd K K_lqr Klqr", p, n) if with_K else None
    L = _look_up(draft, "Ld L", n, m) if m else None
    draft.K, draft.L = K[1] if K else None, L[1] if L else None
    for gain, whose in ((K, "controller"), (L, "observer")):
        if gain:
            draft.used.add(gain[0])
            draft.found.append(f"the {whose} gain {gain[0]}")


def resolve_time(draft: Draft, time: str | None, dt: float | None) -> None:
    if time and draft.time and time != draft.time:
        raise InputError(f"--time: found {time}, but the file says {draft.time}. Leave it out.")
    draft.time = draft.time or time
    if draft.time is None and _only_discrete_works(draft):
        draft.time = "discrete"
        draft.assumed.append(
            "discrete time: the file's K stabilises the matrices as they are, but not once sampled"
        )
    if draft.time is None and dt:
        draft.time = "continuous"
        draft.assumed.append(
            f"continuous time, sampled at {dt!r}: the file does not say, and --dt was given alone. "
            "If the matrices are already sampled, add --time discrete"
        )
    if dt and draft.dt and not np.isclose(dt, draft.dt, rtol=1e-9, atol=0):
        if draft.time == "discrete":
            raise InputError(
                f"--dt: found {dt!r}, but the plant is already sampled at {draft.dt!r}. "
                "Leave it out, or resample the plant first."
            )
        draft.assumed.append(f"dt = {dt!r} from --dt, in place of the file's {draft.dt!r}")
    draft.dt = dt or draft.dt
    if draft.time is None:
        continuous = "--time continuous" if draft.dt else "--dt T"
        draft.doubts.append(
            "It does not say whether the plant is continuous or discrete. "
            f"Add {continuous} to sample it, or --time discrete if it is already sampled."
        )
    elif draft.time == "discrete" and draft.dt is None:
        draft.assumed.append(
            "dt = 1, so time is counted in steps: the file gives none. --dt sets it"
        )


def _only_discrete_works(draft: Draft) -> bool:
    if draft.K is None or draft.dt is None or not _stable(draft.A - draft.B @ draft.K):
        return False
    if np.linalg.eigvals(draft.A - draft.B @ draft.K).real.max() < 0:
        return False  # It may be a continuous design.
    try:
        A, B = zero_order_hold(draft.A, draft.B, draft.dt)
    except LinAlgError:
        return True
    return not (_stable(A - B @ draft.K) or _stable(A + B @ draft.K))


def _stable(X: Array) -> bool:
    return bool(np.isfinite(X).all() and is_stable(X))


def resolve_gains(draft: Draft, feedback: str | None, observer: str | None) -> None:
    for flag, choice, gain in (("feedback", feedback, draft.K), ("observer", observer, draft.L)):
        if choice and gain is None:
            raise InputError(f"--{flag}: found no such gain to apply it to. Leave it out.")
    if draft.time is None or (draft.K is None and draft.L is None):
        return
    if draft.delay or draft.output_delay:
        draft.assumed.append("the gains' sign and form are judged on the plant without its delays")
    A, B = draft.A, draft.B
    if draft.time == "continuous":
        if draft.dt is None:
            draft.doubts.append(f"Its gains need a sample time. Add --dt T, or {_LEAVE_OUT}.")
            return
        try:
            A, B = zero_order_hold(A, B, draft.dt)
        except LinAlgError:
            raise InputError(f"--dt: sampling A at {draft.dt:g} overflows. Check it.") from None
        draft.assumed.append(
            "the gains were designed for the sampled plant, and are used as they are"
        )
    if draft.K is not None:
        _sign(draft, A, B, draft.K, feedback)
    if draft.L is not None and draft.C is not None:
        _form(draft, A, draft.C, draft.L, observer)


def _sign(draft: Draft, A: Array, B: Array, K: Array, choice: str | None) -> None:
    works = {"negative": _stable(A - B @ K), "positive": _stable(A + B @ K)}
    law = {"negative": "u = -K xhat", "positive": "u = +K xhat"}
    if choice and works[choice]:
        draft.K = K if choice == "negative" else 0.0 - K
        negated = ", so K is written negated" if choice == "positive" else ""
        draft.assumed.append(f"{law[choice]} (--feedback {choice}){negated}")
    elif not K.any() and works["negative"]:
        return
    elif works["negative"] and not works["positive"] and not choice:
        draft.assumed.append("u = -K xhat, the only sign that makes the loop stable")
    else:
        _doubt(draft, "The sign of K", "--feedback", works, law)


def _form(draft: Draft, A: Array, C: Array, L: Array, choice: str | None) -> None:
    works = {"predictor": _stable(A - L @ C), "filter": _stable(A - A @ L @ C)}
    law = {"predictor": "xhat+ = A xhat + B u + L r", "filter": "a gain as from MATLAB's dlqe"}
    why = f"--observer {choice}"
    if choice is None:
        if choice := _kalman_form(draft, A, C, L):
            why = "it is that Kalman gain of the file's covariances"
        elif works["predictor"] and not works["filter"]:
            choice, why = "predictor", "the only form that is stable"
        elif not L.any():
            choice, why = "predictor", "it is zero"
    if choice and works[choice]:
        draft.form = choice
        draft.assumed.append(f"L is a {choice} gain ({why})")
    elif not any(works.values()) and _stable(A + L @ C):
        draft.doubts.append(
            f"The sign of L: only -L is stable. Negate it in the file, or add {_LEAVE_OUT}."
        )
    else:
        _doubt(draft, "The form of L", "--observer", works, law)


def _kalman_form(draft: Draft, A: Array, C: Array, L: Array) -> str | None:
    if draft.W is None or draft.V is None:
        return None
    try:
        M = kalman_filter_gain(A, C, draft.W, draft.V)
    except LinAlgError:
        return None
    forms = {"predictor": A @ M, "filter": M}
    same = [k for k, gain in forms.items() if np.abs(gain - L).max() <= 1e-6 * np.abs(L).max()]
    return same[0] if len(same) == 1 else None


def _doubt(draft: Draft, what: str, flag: str, works: dict[str, bool], law: dict[str, str]) -> None:
    options = [f"{flag} {choice} for {law[choice]}" for choice in works if works[choice]]
    if not options:
        draft.doubts.append(
            f"{what}: the loop is unstable either way, taking the plant as {draft.time}. The gain "
            f"may be for continuous time or another plant. Check --time, or add {_LEAVE_OUT}."
        )
        return
    state = "stable either way" if len(options) == 2 else "stable one way only"
    draft.doubts.append(f"{what}: the loop is {state}. Add {', '.join(options)}, or {_LEAVE_OUT}.")
