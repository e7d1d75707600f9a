"""Attacks of other kinds, as the quickest attacks on narrower loops."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

from ...proofs.kernel.exact import ZERO, Range
from ...proofs.kernel.loop import Limit, Loop
from ...proofs.kernel.replay import Run
from ..attacks.diversity import is_new, narrowed
from ..attacks.witness import confirmed


def new_kinds(loop: Loop, known: Run, quickest: Callable[[Loop], Run | None]) -> Iterator[Run]:
    """Each face alone; then from rest; then from other starts, and with fewer channels."""
    runs = [known]
    open_ended = float("inf")
    faces = [(Limit(f.name, f.row, Range(-open_ended, f.level)),) for f in loop.faces]
    rest = replace(loop, initial=tuple(Range(r.clip(ZERO), r.clip(ZERO)) for r in loop.initial))
    twice = (narrower for narrow in narrowed(loop) for narrower in narrowed(narrow))
    for narrow in chain([loop, rest], narrowed(loop), twice):
        for safe in list(faces):
            run = quickest(replace(narrow, safe=safe))
            if run is None and narrow is loop:
                faces.remove(safe)  # no narrower loop can reach it either
            if run and confirmed(loop, run) and is_new(loop, run, runs):
                runs.append(run)
                yield run
