"""Arbitrary certificates that keep a network whole.

Random multipliers would prove nothing through so many lemmas. So these start from one sweep of the
search, whose bounds are tight, and change its parts at random.
"""

import json
from copy import deepcopy
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache

from certificates import random_tree
from multipliers import origin_of

from stealthbound.proofs import dumps, loads
from stealthbound.proofs.networks.cells import RESTRICT
from stealthbound.verify.conic import supervise
from stealthbound.verify.conic.whole_search import WholeExtent
from stealthbound.verify.engine import Budget

HULL_RULES = {
    "other cells": 0.5,
    "other planes": 0.3,
    "other fences": 0.2,
    "other prices": 0.2,
    "restricted": 0.3,
    "hulls in cases": 0.3,
    "hull left out": 0.1,
    "hull moved": 0.1,
    "half a tree": 0.12,
}
"""The chance of each change."""
HULL_FLAWS = ("hull moved", "half a tree")


class OneSweep(WholeExtent):
    def _worth_more(self):
        return False


@lru_cache(maxsize=4)
def one_sweep(question, rows):
    """The certificate, as a file holds it."""
    proof, budget = loads(question), Budget(60)
    search = OneSweep(proof.loop, [tuple(map(Fraction, r)) for r in rows], proof.horizon, budget)
    certificate = search.result(supervise(search.work, budget)).certificate
    return json.loads(dumps(replace(proof, certificate=certificate)))["certificate"]


class HullAuthor:
    """As `Author`. `question` is the text of a proof about the loop, with no certificate."""

    def __init__(self, rng, loop, rows, question):
        self.data = deepcopy(one_sweep(question, tuple(map(tuple, rows))))
        self.used = {"hulls"}
        self._rng, self._n = rng, len(loop["states"])
        changes = [name for name, chance in HULL_RULES.items() if rng.random() < chance]
        for case in self.data["cases"]:
            for name in changes if case.get("hulls") else ():
                if name != "hulls in cases" and case["hulls"]:
                    self._change(name, case["hulls"], rng.choice(case["hulls"]))
                    self.used.add(name)
            if "hulls in cases" in changes and case.get("hulls"):
                self._divide(case, origin_of(loop))

    def _change(self, name, hulls, hull):
        rng = self._rng
        if name == "other cells":
            hull["splits"] = random_tree(rng, self._n, (0.9, 0.8, 0.7, 0.5, 0))
        elif name == "other planes":
            hull["planes"] = [
                [int(entry * rng.choice((1, 1, 1, 0.9, -1, 0))) for entry in row]
                for row in hull["planes"][: rng.choice((1, 99))]
            ]
        elif name == "other fences":
            row = rng.choice(hull["fences"])
            row[rng.randrange(self._n)] = rng.choice((1, -1, 0.5, 0))
        elif name == "other prices":
            bound = rng.choice(hull["bounds"])
            bound["given"] = [[z * rng.choice((1, 0.5, -1)) for z in row] for row in bound["given"]]
        elif name == "restricted":
            marks = ([RESTRICT] * rng.randint(0, 1) + [node] for node in hull["splits"])
            hull["splits"] = [RESTRICT, *(node for each in marks for node in each)]
        elif name == "hull left out":
            hulls.remove(hull)
        elif name == "hull moved":
            hull["step"] += 1
        else:
            hull["splits"] = [0, -1]

    def _divide(self, case, origin):
        """Each side has the same numbers, and so smaller boxes."""
        entry = self._rng.randrange(len(origin))
        low, high = (end or 0 for end in origin[entry])
        sides = {
            side: deepcopy({key: case[key] for key in ("bounds", "hulls")})
            for side in ("below", "above")
        }
        at = low + (high - low) * self._rng.choice((Fraction(1, 2), Fraction(1, 4), 0, 2))
        case["split"] = {"gate": None, "step": entry, "at": at} | sides
        if self._rng.random() < 0.5:
            case["bounds"], case["hulls"] = [], []
        self.used.add("hulls in cases")
