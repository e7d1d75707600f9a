"""The files that state a scaling: VecNormalize's statistics, and offsets and scales in TOML."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, describe, located, suggest
from ..fileio.binary import parsing, read_bytes
from ..fileio.notation import parse_matrix
from ..fileio.text import read_text
from ..fileio.toml_tables import read_tables
from ..linalg import Array
from ..values import interval, items_of, number, vector
from .pickles import Call, attributes, follow, numbers
from .scaling import Scaling, Stage, standardised

_VEC_NORMALIZE = "stable_baselines3.common.vec_env.vec_normalize.VecNormalize"
_TABLES, _KEYS = ("observation", "action"), ("offset", "scale", "clip")


def is_statistics(path: Path) -> bool:
    with located(str(path)):
        return read_bytes(path).startswith((b"\x80", b"ccopy_reg\n"))


def read_statistics(path: Path, inputs: int) -> Scaling:
    """What `VecNormalize.save` wrote."""
    with located(str(path)), parsing("file of VecNormalize"), np.errstate(all="ignore"):
        saved = follow(read_bytes(path))
        if (kind := saved.name if isinstance(saved, Call) else "") != _VEC_NORMALIZE:
            raise InputError(
                f"found a pickle of {kind[:80] or 'something else'}. Give the file that "
                "VecNormalize.save wrote, or write the offsets and scales in a TOML file."
            )
        state = attributes(saved)
        if not numbers(state["norm_obs"]):
            return Scaling(f"{path.name} (which leaves observations as they are)")
        if not isinstance(state["obs_rms"], Call) or state["obs_rms"].state is None:
            raise InputError("obs_rms: found statistics for a Dict. Train on a Box.")
        mean, variance = (
            numbers(attributes(state["obs_rms"])[key]).astype(float).ravel()
            for key in ("mean", "var")
        )
        limit, epsilon = (float(numbers(state[key])) for key in ("clip_obs", "epsilon"))
        if not mean.size == variance.size == inputs:
            raise InputError(
                f"obs_rms: found {mean.size} means, and the network takes {inputs} inputs. "
                "Give the file that was saved with this policy."
            )
        deviation = np.sqrt(variance + epsilon)
        if not (np.isfinite([mean, deviation]).all() and deviation.all() and limit >= 0):
            raise InputError(
                "found NaN, inf or no spread among the statistics. Use an earlier checkpoint."
            )
        return Scaling(path.name, standardised(mean, deviation, -limit, limit))


def read_offsets(path: Path, inputs: int, outputs: int) -> Scaling:
    with located(str(path)):
        text = read_text(path)
        if "=" not in text:
            raise InputError("found no scaling. Write an [observation] or an [action] table.")
        tables, _ = read_tables(text)
        _only(tables, _TABLES, "")
        offset, scale, low, high = _table(tables, "observation", inputs, "input")
        before = standardised(offset, scale, low, high)
        offset, scale, low, high = _table(tables, "action", outputs, "output")
        return Scaling(path.name, before, [Stage(low=low, high=high), Stage(scale, offset)])


def _only(table: dict[str, Any], keys: tuple[str, ...], prefix: str) -> None:
    for key in table:
        if key not in keys:
            raise InputError(f"{prefix}{key}: unknown key. {suggest(key, keys)}")


def _table(tables: dict[str, Any], name: str, size: int, noun: str) -> tuple[Array, ...]:
    if not isinstance(table := tables.get(name, {}), dict):
        raise InputError(f"{name}: found {describe(table)}. Write it as the table [{name}].")
    _only(table, _KEYS, f"{name}.")
    per = f"{noun} of the network"
    offset, scale = (
        _each(table.get(key, default), f"{name}.{key}", size, per)
        for key, default in (("offset", 0), ("scale", 1))
    )
    if (np.abs(scale) < 1e-300).any():
        raise InputError(f"{name}.scale: found 0. Give 1 for a value that is not scaled.")
    ranges = items_of(clip := _unquoted(table.get("clip", [-np.inf, np.inf]), f"{name}.clip"))
    if not (ranges and all(items_of(each) for each in ranges)):
        ranges = [clip] * size
    if len(ranges) != size:
        raise InputError(
            f"{name}.clip: found {len(ranges)} ranges. Give one, or one for each {per}."
        )
    low, high = np.array([interval(each, f"{name}.clip") for each in ranges], dtype=float).T
    return offset, scale, low, high


def _unquoted(value: Any, field: str) -> Any:
    """A list may be in MATLAB's notation, as in a model file."""
    if not isinstance(value, str):
        return value
    rows = parse_matrix(value, field)
    return [each for row in rows for each in row] if 1 in (len(rows), len(rows[0])) else rows


def _each(value: Any, field: str, size: int, per: str) -> Array:
    if items_of(value := _unquoted(value, field)) is None:
        return np.full(size, float(number(value, field)))
    return np.array(vector(value, field, size, per), dtype=float)
