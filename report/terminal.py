"""Writing to the terminal: plain lines, aligned tables, and progress."""

import contextlib
import re
import sys
import time
from collections.abc import Iterable, Sequence
from typing import Any, Self, TextIO

_QUIET_SECONDS = 1.5
"""A quick command shows no progress at all."""
_LOG_SECONDS = 5.0
"""Between lines of progress where they cannot be redrawn, so that a log stays short."""
_UNDECODED = re.compile("([\udc80-\udcff]+)")


def say(lines: Iterable[str], stream: TextIO | None = None) -> None:
    """Print lines as they are. Nothing is markup, and no control character gets through."""
    target: TextIO = sys.stdout if stream is None else stream
    with contextlib.suppress(BrokenPipeError):
        for line in lines:
            pieces = enumerate(_UNDECODED.split(line))
            shown = ((_path_bytes if i % 2 else _escaped)(each, target) for i, each in pieces)
            print("".join(shown), file=target)
        target.flush()


def _escaped(text: str, target: TextIO) -> str:
    if not text.isprintable():
        text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    encoding = target.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _path_bytes(run: str, target: TextIO) -> str:
    """Bytes of a path that the locale could not decode. Where they are plain letters in UTF-8 they
    go out as they came in, so that the path can be copied."""
    text = run.encode(errors="surrogateescape").decode(errors="surrogateescape")
    intact = text.isprintable() and getattr(target, "errors", None) == "surrogateescape"
    return run if intact else _escaped(text, target)


def line(label: str, text: str) -> str:
    return f"  {label + ':':<10}{text}"


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


class ProgressLine:
    """Shows long work on standard error: a bar on a terminal, else a line now and then."""

    def __init__(self) -> None:
        self._due = time.monotonic() + _QUIET_SECONDS
        self._bar: Any = None
        self._task: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._due = float("inf")
        if self._bar:
            self._bar.stop()

    def __call__(self, doing: str, done: int, total: int) -> None:
        if time.monotonic() < self._due:
            return
        if not sys.stderr.isatty():
            self._due = time.monotonic() + _LOG_SECONDS
            say([f"{doing}: {done} of {total}"], sys.stderr)
            return
        if not self._bar:
            from rich import progress
            from rich.console import Console

            self._bar = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeElapsedColumn(),
                console=Console(stderr=True),
                transient=True,
            )
            self._task = self._bar.add_task(doing)
            self._bar.start()
        self._bar.update(self._task, description=doing, completed=done, total=total)
