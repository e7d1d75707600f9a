"""A column that says which rows of a log hold an attack or a fault."""

import re
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..linalg import Array
from .cells import MISSING, Numbers, plain
from .names import folded, key

CLEAN, ATTACK, UNLABELLED = 0, 1, -1
_NO_LABEL = -999
"""As in the BATADAL files."""
_HEADER = re.compile(
    r"(is)?(att(ack)?s?|anomal(y|ous)|faulty?|label)(flag|label|number|s)?|normal/attack"
)
_WORDS = {
    **dict.fromkeys(("false", "no", "normal", "clean", "benign", "ok", "noattack"), CLEAN),
    **dict.fromkeys(("true", "yes", "attack", "fault", "faulty", "anomaly", "abnormal"), ATTACK),
    # A spreadsheet writes true and false in its own language.
    **dict.fromkeys(("falsch", "faux", "falso"), CLEAN),
    **dict.fromkeys(("wahr", "vrai", "verdadero", "vero"), ATTACK),
    **dict.fromkeys(("unknown", "unlabelled", "unlabeled", *map(folded, MISSING)), UNLABELLED),
}


def names_labels(header: str) -> bool:
    """Whether a column of this name is likely to hold labels."""
    return bool(_HEADER.fullmatch(key(header)))


def read_labels(
    cells: Sequence[str] | Array, lines: Sequence[int], numbers: Numbers, noun: str
) -> np.ndarray:
    """CLEAN, ATTACK or UNLABELLED for each cell. Any whole number above 0 is an attack."""
    values = cells.tolist() if isinstance(cells, np.ndarray) else cells
    meanings: dict[str | float, int] = {}
    for cell, line in zip(values, lines):
        if cell not in meanings:
            if (meaning := _meaning(cell, line, numbers)) is None:
                raise InputError(
                    f"{noun} {line}, labels: found {str(cell).strip()[:40]!r}. Mark a clean row "
                    "with 0, false or Normal, an attack with 1, true or Attack, and a row that is "
                    "not known with -999 or nothing. Or name another column with --labels."
                )
            meanings[cell] = meaning
    return np.array([meanings[cell] for cell in values], dtype=np.int8)


def _meaning(cell: str | float, line: int, numbers: Numbers) -> int | None:
    if isinstance(cell, str):
        if (word := folded(plain(cell))) in _WORDS:
            return _WORDS[word]
        try:
            cell = float(numbers([cell], [line], "labels")[0])
        except InputError:
            return None
    if np.isnan(cell) or cell == _NO_LABEL:
        return UNLABELLED
    return min(int(cell), ATTACK) if cell >= 0 and float(cell).is_integer() else None
