"""The text of a model file as tables, with the slips of word processors and MATLAB put right."""

import re
import tomllib
from decimal import Decimal
from typing import Any

from ..errors import InputError
from ..size_limits import MAX_KEYS_AND_LISTS, MAX_LINES, MAX_MODEL_BYTES, MAX_NESTING, MAX_VALUES
from .notation import TYPOGRAPHY

# An unclosed string matches too, so that no stretch of the text is scanned twice.
PROSE = (
    r'#[^\n]*+|"""(?:[^"\\]++|\\[\s\S]|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?"
)
_CURLY = '[\u201c\u201d\u201e][^\u201c\u201d"\n]*+[\u201c\u201d"]?|\u2018[^\u2019\n]*+\u2019?'
_BARE_MATRIX = r"(?<==)[ \t]*+\[(?:[-+0-9.eE,;\s]++|(?i:inf))*+\](?:'?[ \t]*+;|')?"
_DIGITS = "a number has too many digits or too large an exponent to be read. Correct it."
_NESTED = f"nested more than {MAX_NESTING} levels deep. A matrix needs only two."


def read_tables(text: str) -> tuple[dict[str, Any], str]:
    """The tables, and valid TOML that gives them: `text` itself, if it is that."""
    text = re.sub(r"\r++\n|\r", "\n", text.lstrip("\ufeff")) if _odd_ends(text) else text
    check_text(text)
    try:
        data = _parse(text)
    except InputError:
        if (mended := _mend(text)) == text:
            raise
        check_text(text := mended)
        data = _parse(text)
    if not data:
        raise InputError("the file is empty. A model starts with format = 1 and a [plant] table.")
    return data, text


def _odd_ends(text: str) -> bool:
    return text.startswith("\ufeff") or "\r" in text


def check_text(text: str) -> None:
    """Refuse what would keep the parser busy: its cost in a dotted key's depth is quadratic."""
    if len(text.encode(errors="replace")) > MAX_MODEL_BYTES:
        raise InputError(f"larger than {MAX_MODEL_BYTES >> 20} MB. Reduce the model.")
    _at_most(text.count("\n"), MAX_LINES, "lines")
    bare = re.sub(PROSE, "", text)
    _at_most(bare.count(","), MAX_VALUES, "values")
    _at_most(sum(map(bare.count, "=[{")), MAX_KEYS_AND_LISTS, "keys and lists")
    if re.search(r"(?<![0-9a-fA-F_])[0-9a-fA-F_]{1000}", bare):
        raise InputError(_DIGITS)
    if re.search(rf"\.(?:[ \t]*+[\w-]*+[ \t]*+\.){{{MAX_NESTING}}}", bare):
        raise InputError(f"keys are {_NESTED}")
    depth = 0
    for bracket in re.finditer(r"[\[\]{}]", bare):
        depth += 1 if bracket[0] in "[{" else -1
        if depth > MAX_NESTING:
            raise InputError(f"brackets are {_NESTED}")
        if depth < 0:
            break  # The parser stops here too, and names the line.


def _at_most(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"found {count:,} {what}, and the limit is {limit:,}. Reduce the model.")


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text, parse_float=Decimal)
    except tomllib.TOMLDecodeError as error:
        last_line = f"at line {text.count(chr(10)) + 1},"
        at_end = "end of document" in str(error) or last_line in str(error)
        advice = "Is the file cut off?" if at_end else "Correct the syntax there."
        raise InputError(f"not valid TOML: {str(error)[:300]}. {advice}") from None
    except (ValueError, ArithmeticError):
        raise InputError(_DIGITS) from None
    except RecursionError:
        raise InputError(f"brackets are {_NESTED}") from None


def _mend(text: str) -> str:
    """Names and comments stay as they are, and every line keeps its number."""
    text = re.sub(r"(?m)^```\w*+$", "", text)  # Copied from Markdown with its fence.
    text = re.sub(f"{PROSE}|({_CURLY})|([^\0-\x7f]|\\b(?i:inf)\\b(?![ \t]*=))", _plain, text)
    return re.sub(f"{PROSE}|({_BARE_MATRIX})", _quoted, text.rstrip("\x1a"))


def _plain(match: re.Match[str]) -> str:
    if curly := match[1]:
        closed = len(curly) > 1 and curly[-1] in '\u201c\u201d\u2019"'
        return f'"{curly[1:-1]}"' if closed else curly
    if odd := match[2]:
        return "inf" if len(odd) == 3 else odd.translate(TYPOGRAPHY)
    return match[0]


def _quoted(match: re.Match[str]) -> str:
    """A matrix in MATLAB's notation, put in quotes."""
    if not match[1] or not re.search(r"[;']|[\d.f]\s++[-+.\di]|(?<!\d)\.|\.(?!\d)", match[1]):
        return match[0]
    # With commas at the lines' ends it is a TOML list, in which a new line starts no new row.
    return match[0] if re.search(r",\s*?\n", match[1][:10_000]) else f' """{match[1].strip()}"""'
