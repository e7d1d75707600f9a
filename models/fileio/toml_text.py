"""The tables of a model as the text of a model file."""

from collections.abc import Mapping
from decimal import Context, Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from ..values import MAX_DIGITS


def toml_text(tables: Mapping[str, Any]) -> str:
    """Every number reads back exactly, but for a fraction such as 1/3, which no decimal equals:
    that gets as many digits as a model file may have."""
    import tomli_w

    return tomli_w.dumps(_plain(tables))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items() if each is not None}
    if isinstance(value, np.ndarray):
        return _plain(list(np.asarray(value)) if value.ndim else value[()])
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, Fraction):
        return Context(prec=MAX_DIGITS).divide(Decimal(value.numerator), value.denominator)
    if isinstance(value, float | np.floating):
        return Decimal(str(value))
    return int(value) if isinstance(value, np.integer) else value
