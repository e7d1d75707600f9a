"""Arbitrary well-formed certificates, as a proof file holds them.

They use every rule, in combinations that the search never writes and that the format forbids too.
To add a rule: give it a chance in `RULES`, and write it where `self.uses(name)` says so.
"""

import math
from fractions import Fraction

from enumeration import phases
from multipliers import Layout, origin_of
from tiny_loops import FREE, HALF, detectors, random_envelope

RULES = {
    "linear": 0.4,
    "split_start": 0.3,
    "split_gate": 0.5,
    "enclose": 0.3,
    "shift": 0.5,
    "row_0": 0.5,
    "argument_bounds": 0.7,
    "mirror": 0.2,
    "gains": 0.3,
    "weights": 0.4,
    "rounded": 0.4,
    "gaps": 0.2,
    "cover": 0.85,
    "mixed": 0.25,
}
"""The chance that a certificate may use each. `mixed` lets it split or enclose a system with no
gates, and shift bounds in one with gates. `gaps` leaves out bounds and cases that a claim needs."""


def axis(size, i, sign=1):
    return [sign * (i == j) for j in range(size)]


def random_tree(rng, axes, chances):
    """`chances` has that of a cut at each depth."""
    if rng.random() >= chances[0]:
        return [-1]
    return [rng.randrange(axes), *(i for _ in "ab" for i in random_tree(rng, axes, chances[1:]))]


def random_cells(rng, n):
    """The certificate of a recovery. Its box may or may not hold the estimates."""
    size, cuts = rng.choice((2, 8, 8, 8)), [Fraction(i, 2) for i in range(-8, 9)]
    grid = [rng.sample(cuts, rng.choice((0, 3, 8))) for _ in range(n)]
    splits = random_tree(rng, n, (1, 0.9, 0.8, 0.7, 0.6, 0))
    return {"box": [(-size, size)] * n, "splits": splits, "grid": grid}


def _cover(rng, loop):
    """A cover that may or may not hold, and the loop that the bounds are then about."""
    policy, m = loop["policy"], len(loop["outputs"])
    envelope = random_envelope(rng, m, policy["betas"], (HALF, 2, 3, 3))
    top = policy["network"]["layers"][0]["limits"][0][1]
    tree, cuts = rng.choice(
        (([-1], []), ([0, -1, -1], [0]), ([0, 0, -1, -1, 0, -1, -1], [0, -1, 1]))
    )
    cover = {
        "readings": rng.choice((loop["output_limits"], loop["output_limits"], [(-2, 2)] * m)),
        "cap": top * rng.choice((1, 1, 1, HALF)),
        "window": rng.choice((1, 1, policy["max_window"])),
        "envelope": envelope,
        "tree": tree,
        "cuts": cuts,
    }
    detector = {"kind": "chi2", "threshold": cover["cap"]}
    own = loop["detector"]["kind"] != "none"
    return cover, loop | {"envelope": envelope, "detector": loop["detector"] if own else detector}


class Author:
    """Writes one certificate, as `data`, that sets out to bound row . x for these rows and steps.
    A longer row is over (xhat, x - xhat, xc). `used` names the rules that it came to hold. For all
    time, `visited` has values of (xhat, x - xhat) that runs take, to size the box by."""

    def __init__(self, rng, loop, rows, steps, *, horizon, chances, visited=None):
        forever = visited is not None
        self._rng, self._horizon, self._steps, self.used = rng, horizon, steps, set()
        self._rules = {name for name in RULES if rng.random() < chances.get(name, RULES[name])}
        cover = None
        if loop["policy"] and self.uses("cover"):
            cover, loop = _cover(rng, loop)
        # With no clip the flag means nothing, and with a network it must be refused.
        clips = any(each != FREE for each in loop["input_limits"])
        linear = rng.random() < (1 if clips and not loop["controller"] else 0.1)
        linear = linear and self.uses("linear")
        self._loop, self._layout = loop, Layout(loop, linear)
        self._slopes = rng.choice(((0,), (0,), (1,), (0, 1, 0.5)))
        self._gain = self._layout.gain()
        if not (self._gain and self.uses("gains")):
            self._gain = []
        self._rows = self._choose_rows(rows, forever, linear)
        self._box, self._shifted = None, False
        self.data = self._certificate(linear) | {"cover": cover}
        if forever:
            self._box = self._choose_box(visited)
            self.data |= {"box": self._box, "stride": self._certificate(linear)}
            self.used.add("stride")
        cases = self.used & {"split_start", "split_gate", "enclose"}
        if "mirror" in self.used and not (cases or self._layout.gates):
            for part in filter(None, (self.data, self.data["stride"])):
                part["mirrors"] = True
            self.used.add("even")
        if linear and cases:
            self.used.add("linear with cases")
        if self._shifted and (cases or self._layout.gates):
            self.used.add("shift with cases" if cases else "shift with gates")

    def uses(self, rule):
        if rule in self._rules:
            self.used.add(rule)
        return rule in self._rules

    def _in_family(self, rule, gated):
        """Whether to use a rule that is only for systems with gates, or only for those without."""
        return (gated == bool(self._layout.gates) or "mixed" in self._rules) and self.uses(rule)

    def _choose_rows(self, wanted, forever, linear):
        layout = self._layout
        rows = [[*row, *row] if len(row) == len(self._loop["A"]) else row for row in wanted]
        rows = [[*row, *[0] * (layout.size - len(row))] for row in rows]
        if forever:
            rows += [
                axis(layout.size, i, s) for i in range(layout.arguments.start) for s in (1, -1)
            ]
        if layout.arguments and (linear or self.uses("argument_bounds")):
            # Bounds on arguments come first, as those after them may rest on them.
            rows = [axis(layout.size, i, s) for i in layout.arguments for s in (1, -1)] + rows
        if self.uses("mirror"):
            # Keep the later of a row and its negative, and turn it round.
            turned = [[-entry for entry in row] for row in rows]
            rows = [row for i, row in enumerate(turned) if row not in rows[i:]]
        return rows

    def _choose_box(self, visited):
        rng, layout = self._rng, self._layout
        scale = Fraction(rng.choice((1, 6, 9, 16, 32, 32, 64, 64)), 8)
        size = max(abs(entry) for state in visited for entry in state) * scale
        box = [(-size * rng.choice((1, 1, 1, 1, 2)), size) for _ in range(layout.arguments.start)]
        return box + [FREE] * len(layout.arguments)

    def _certificate(self, linear):
        covered = phases(self._loop)
        if len(covered) > 1 and self._rng.random() < 0.5 and self.uses("gaps"):
            covered.pop(self._rng.randrange(len(covered)))
        cases = [{"phase": each} | self._case(each, 0) for each in covered]
        return {
            "rows": self._rows,
            "schedules": [[], [self._gain], [self._gain] * 2][: 3 if self._gain else 1],
            "linear": linear,
            "cover": None,
            "box": [],
            "stride": None,
            "cases": cases,
        }

    def _case(self, phase, depth):
        rng, case = self._rng, {}
        place = self._split_place() if rng.random() < (1, 0.1, 0)[depth] else None
        encloses = rng.random() < (0.8 if self._layout.gates else 0.1)
        if encloses and self._in_family("enclose", gated=True):
            case["enclose"] = rng.choice((self._horizon, rng.randint(0, self._horizon)))
        case["bounds"] = self._lemmas(phase) if rng.random() < 0.8 else []
        if rng.random() < (0.2 if place else 0.4 if "enclose" in case else 1):
            case["bounds"] += self._table(phase)
        if place:
            sides = {side: self._case(phase, depth + 1) for side in ("below", "above")}
            case["split"] = place | sides
        return case

    def _split_place(self):
        rng, loop, gates = self._rng, self._loop, self._layout.gates
        if gates and rng.random() < 0.7 and self.uses("split_gate"):
            at = rng.choice((0, *(end for end in loop["input_limits"][0] if end is not None)))
            return {
                "gate": rng.randrange(gates),
                "step": rng.randrange(self._horizon or 1),
                "at": at,
            }
        if not self._in_family("split_start", gated=True):
            return None
        origin = self._box or origin_of(loop)
        entry = rng.randrange(len(origin))
        low, high = (end or 0 for end in origin[entry])
        at = low + (high - low) * rng.choice((HALF, HALF, Fraction(1, 4), 0, 1, 2, -1))
        return {"gate": None, "step": entry, "at": at}

    def _lemmas(self, phase):
        if not (self._layout.signals and self.uses("row_0")):
            return []
        drawn = [self._bound(None, steps, steps, phase) for steps in range(1, self._horizon + 1)]
        return [bound for bound, value in drawn if value <= 0 or self._rng.random() < 0.3]

    def _table(self, phase):
        rng, last = self._rng, self._horizon
        # A stride's bounds cannot be shifted either.
        shift = (not self._box or rng.random() < 0.1) and self._in_family("shift", gated=False)
        wanted = []
        for i, row in enumerate(self._rows):
            if any(row[j] for j in self._layout.arguments):
                steps = range(1, max(self._steps) + 1)
            else:
                steps = [last] if self._box else self._steps
            if shift and steps:
                wanted.append((i, rng.choice((0, min(steps))), last))
            else:
                wanted += [(i, k, k) for k in steps]
        if self.uses("gaps"):
            wanted = [each for each in wanted if rng.random() < 0.8]
        self._shifted |= any(first < steps for _, first, steps in wanted)
        return [self._bound(*each, phase)[0] for each in sorted(wanted, key=lambda each: each[2])]

    def _bound(self, row, first, steps, phase):
        """The best of a few random draws, and roughly its value."""
        rng, layout = self._rng, self._layout
        objective = [0] * layout.size if row is None else self._rows[row]
        tries = 1 if not (layout.signals and steps) else 5 if row is None else 2
        given, start, value = min(
            (
                layout.draw(rng, objective, steps, phase, self._box, self._slopes)
                for _ in range(tries)
            ),
            key=lambda drawn: drawn[2],
        )
        weights = self._weights(given)
        schedule = rng.choice((1, 1, 2, 0)) if self._gain else 0
        ruled = {signal for signal, _ in self._gain} if schedule else ()
        given = [[z for i, z in enumerate(step) if i not in ruled] for step in given]
        bound = {"row": row, "first": first, "steps": steps, "schedule": schedule}
        bound |= {"given": given if any(given) else [], "weights": weights, "start": start}
        return bound | {"exact": not self.uses("rounded")}, value

    def _weights(self, given):
        rules = detectors(self._loop)
        weighs = any(rule["kind"] not in ("mewma", "bound") for rule in rules)
        if not (weighs and given and self.uses("weights")):
            return []
        # The bank's tests have a signal each, after the whole residual's.
        shift = (len(self._loop["outputs"]) - 1) * (self._loop["detector"]["kind"] != "none")
        columns = [[z[i and i + shift] for z in given] for i in range(len(rules))]
        return [weight for each in map(self._own_weights, rules, columns) for weight in each]

    def _own_weights(self, rule, multipliers):
        if rule["kind"] in ("bound", "cusum-abs", "cusum-signed"):
            # None, or those that level the prices.
            top = max(map(abs, multipliers)) * self._rng.choice((0, 0, 0.5, 1))
            return [max(top - abs(z), 0) for z in multipliers]
        # The weights that are best for a window of one step, and for one that holds all steps.
        own = [abs(z) / (2 * math.sqrt(rule["threshold"])) for z in multipliers]
        shared = math.hypot(*own)
        small = [self._rng.choice((0, 0.25, 1)) for _ in own]
        return self._rng.choice(
            (own, own, [*[0] * (len(own) - 1), shared], [shared] * len(own), small)
        )
