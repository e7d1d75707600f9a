"""The settings and spaces in a stable-baselines3 zip, and what they show of its training.

Beside each pickle stands a print of its content. That is rounded and shortened as numpy's print
options happened to be, so no number is taken from it.
"""

import base64
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..linalg import Array
from ..simulation.environment_scale import RECORD
from .imported import Training
from .pickles import Call, attributes, follow, numbers
from .scaling_files import read_statistics

EXPORT = "Export its actor to ONNX."
_BOXES = ("gymnasium.spaces.box.Box", "gym.spaces.box.Box")


def setting(data: Any, key: str) -> Any:
    """One entry of the zip's `data`, from its pickle if it has one."""
    entry = data.get(key)
    if not (isinstance(entry, dict) and ":type:" in entry):
        return entry
    try:
        return follow(base64.b64decode(entry[":serialized:"], validate=True))
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(
            f"{key}: its exact values are missing or damaged, and the printed ones may be rounded. "
            "Save the policy again."
        ) from None


def bounds(data: Any, key: str) -> tuple[Array, Array]:
    """The exact ends of a space, in row-major order."""
    space = setting(data, key)
    if (kind := space.name if isinstance(space, Call) else "") not in _BOXES:
        raise InputError(f"{key}: wanted a Box, found {kind[:80] or 'another space'}. {EXPORT}")
    low, high = (numbers(attributes(space)[end]) for end in ("low", "high"))
    if low.dtype == np.uint8:
        raise InputError(f"{key}: found bytes, which may be rescaled. {EXPORT}")
    if key == "action_space" and low.dtype.kind != "f":
        raise InputError(f"{key}: found whole numbers. Train with a Box of floats.")
    if low.shape != high.shape or not (low <= high).all():
        raise InputError(f"{key}: found bounds that are reversed or NaN. Save the policy again.")
    return low.astype(float).ravel(), high.astype(float).ravel()


def training(path: Path, data: Any, on_policy: bool) -> Training:
    observations = bounds(data, "observation_space")
    record = attributes(setting(data, "observation_space")).get(RECORD)
    sign = _normalised(data, observations, on_policy)
    if not sign and (beside := next(_statistics_beside(path, len(observations[0])), None)):
        sign = f"{beside} lies beside it"
    return Training(
        observations,
        bounds(data, "action_space"),
        sign,
        record=record if isinstance(record, dict) else None,
    )


def _normalised(data: Any, space: tuple[Array, Array], on_policy: bool) -> str:
    if data.get("_last_original_obs") is None or data.get("_last_obs") is None:
        return ""
    seen, raw = (numbers(setting(data, key)) for key in ("_last_obs", "_last_original_obs"))
    # Off-policy algorithms keep the last observation but one there, with or without VecNormalize.
    if on_policy:
        differs = not np.array_equal(seen, raw)
    else:
        seen_fits, raw_fits = (
            ((space[0] <= rows) & (rows <= space[1])).all()
            for rows in (each.reshape(-1, len(space[0])) for each in (seen, raw))
        )
        differs = seen.dtype != raw.dtype or (raw_fits and not seen_fits)
    return "its last observation is not the environment's own" if differs else ""


def _statistics_beside(path: Path, size: int) -> Iterator[Path]:
    """Files of VecNormalize for as many observations, where the usual scripts save them."""
    nearby = chain(path.parent.glob("*.pkl"), path.parent.glob("*/vecnormalize.pkl"))
    for each in sorted(islice(nearby, 1000)):
        with suppress(OSError, InputError):
            if (
                each.is_file()
                and each.stat().st_size < 2**20
                and read_statistics(each, size).before
            ):
                yield each
