"""Arbitrary certificates for a family of plants: any cuts, either kind of cell, and any levels.

The loops that cover a cell are rebuilt from docs/proof-format.md, roughly, so that `Author` can
draw multipliers for them. Nothing is judged by them: a mistake only makes certificates weaker.
"""

from fractions import Fraction
from itertools import product

from certificates import Author, axis
from enumeration import as_plant, family_rows
from tiny_loops import FREE, HALF, NOTHING, QUARTER, driving_count

CELL_RULES = {"cut": 0.4, "vertices": 0.5, "centre": 1}
"""The chance that a cell is cut; if not, that it is covered at its corners; and so on."""
SCALES = (1 + QUARTER, 1 + HALF, 2, 2, 3, 4, 8)
"""Of the levels, to the largest value that a run has."""
UNDERSTATED = 0.25
"""The chance that one kind of level is far too small."""


def _has_radius(entry):
    """Whether the corners miss some of it: it is curved, or a double does not hold it."""
    if not isinstance(entry, list):
        return Fraction(repr(float(entry))) != entry
    operator, *sides = entry
    curved = operator == "/" or (operator == "*" and all(isinstance(e, list) for e in sides))
    return bool(sides) and (curved or any(map(_has_radius, sides)))


class Cell:
    def __init__(self, loop, box, vertices):
        self._loop, self._vertices, family = loop, vertices, loop["family"]
        self._box = box
        centre = self._at([0] * len(box))
        sides = [(-1, 1) if vertices and low < high else (0,) for low, high in box]
        self.corners = list(product(*sides))
        n, width = len(centre), len(centre[0])
        entries = [
            [*row, *(each["column"][i] for each in family["paths"])]
            for i, row in enumerate(family["A"])
        ]
        varies = [[isinstance(e, list) or _has_radius(e) for e in row] for row in entries]
        self._uncertain = [i for i in range(n) if any(varies[i])]
        loose = [list(map(_has_radius, row)) for row in entries] if vertices else varies
        self._changes, swung = [], []
        for a in range(len(box) if vertices else 0):
            changes = [self._half_change(corner, a) for corner in self.corners]
            swing = [list(map(any, zip(*rows))) for rows in zip(*changes)]
            moved = [i for i in range(n) if any(swing[i])]
            moved = sorted({*moved, *(i for i in range(n) if any(centre[i][j] for j in moved))})
            if any(columns := [any(row[j] for row in swing) for j in moved]):
                self._changes += [(a, j) for j in moved]
                swung += columns
        self.size, used = width + len(swung), [any(column) for column in zip(*loose)]
        used[n:n] = swung
        self.watched = [axis(self.size, j) for j in range(self.size) if used[j]]
        kinds = ["x"] * n + ["moved"] * len(swung) + ["driving"] * (width - n)
        self.kinds = [kind for kind, on in zip(kinds, used) if on]

    def padded(self, row, filler=0):
        return [*row, *[filler] * (self.size - len(row))]

    def _at(self, corner):
        point = [Fraction(a + b + c * (b - a)) / 2 for (a, b), c in zip(self._box, corner)]
        return family_rows(self._loop["family"], point)

    def _across(self, corner, a):
        return self._at([-c if b == a else c for b, c in enumerate(corner)])

    def _half_change(self, corner, a):
        pairs = zip(self._at(corner), self._across(corner, a))
        return [[(ours - theirs) / 2 for ours, theirs in zip(*rows)] for rows in pairs]

    def _plant(self, corner):
        own, count, rows = self._at(corner), driving_count(self._loop), []
        n = len(own)
        for a, i in [(None, i) for i in range(n)] + self._changes:
            on_z = own[i] if a is None else self._half_change(corner, a)[i]
            on_q = [self._across(corner, a)[i][j] if b == a else 0 for b, j in self._changes]
            left_out = [int(a is None and i == j) for j in self._uncertain]
            rows.append([*on_z[:n], *on_q, *[0] * count, *on_z[n:], *left_out])
        rows += [[0] * self.size + axis(count + len(self._uncertain), j) for j in range(count)]
        return as_plant(rows, len(self._loop["inputs"]))

    def covering(self, corner, level):
        loop, added = dict(self._loop), len(self._uncertain)
        m, noise = len(loop["outputs"]), dict(loop["noise"])

        def taller(matrix, size=self.size):
            return matrix and [*matrix, *[[0] * len(matrix[0])] * (size - len(matrix))]

        loop |= {name: list(map(self.padded, loop[name])) for name in "ACK"}
        loop |= {name: taller(loop[name]) for name in "ABLM"}
        loop |= {"states": range(self.size), "plant": self._plant(corner), "noise": noise}
        loop["disturbance"] = [*loop.get("disturbance", ()), *[(-level / 8, level / 8)] * added]
        loop["F"] = [[*row, *[0] * added] for row in loop.get("F", [[]] * m)]
        for name in ("initial", "initial_error"):
            loop[name] = loop[name] and self.padded(loop[name], NOTHING)
        loop["initial_limits"] = [
            x | {"row": self.padded(x["row"])} for x in loop["initial_limits"]
        ]
        for name, grown in {
            "G": taller,
            "process_bound": self.padded,
            "J": lambda J: taller(J, len(J) + added),
            "input_bound": lambda bounds: [*bounds, *[0] * added],
        }.items():
            noise |= {name: grown(noise[name])} if name in noise else {}
        if self._vertices:
            loop |= {"sensor_attack": [FREE] * m, "authentication": []}
            for name in ("rates", "durations"):
                loop[name] = [x for x in loop.get(name, ()) if x["input"] != "sensor_attack"]
        return loop


class CellAuthor:
    """As `Author`, for a loop with a family. `runs` are some of the loop's, to size levels by."""

    def __init__(self, rng, loop, rows, steps, runs, **settings):
        self._rng, self._loop, self._rows, self._settings = rng, loop, rows, settings
        self._steps, self.used = range(max(steps) + 1), set()
        silent, scale = [run for each in runs.silent for run in each], rng.choice(SCALES)
        self._levels = {
            kind: scale * max([HALF, *(abs(v) for run in silent for v in getattr(run, kind))])
            for kind in ("x", "driving")
        }
        self._levels["moved"] = self._levels["x"] * rng.choice((HALF, 1))
        if rng.random() < UNDERSTATED:
            self._levels[rng.choice(list(self._levels))] = 0
        nodes = self._nodes([each["range"] for each in loop["family"]["parameters"]], 0)
        if len(nodes) > 1 and rng.random() < 0.2:
            nodes.pop()
            self.used.add("cell left out")
        self.data = {"nodes": nodes}

    def _nodes(self, box, depth):
        rng = self._rng
        if rng.random() < CELL_RULES["cut"] / 4**depth:
            self.used.add("cut")
            i = rng.randrange(len(box))
            low, high = box[i]
            at = low + (high - low) * rng.choice((*[HALF] * 4, QUARTER, 3 * QUARTER, -1))
            nodes, inside = [{"parameter": i, "at": at}], max(at, low)
            for side in ((low, inside), (inside, high)):
                nodes += self._nodes([*box[:i], side, *box[i + 1 :]], depth + 1)
            return nodes
        vertices = rng.random() < CELL_RULES["vertices"]
        self.used.add("vertices" if vertices else "centre")
        cell, parts = Cell(self._loop, box, vertices), []
        rows = [[sign * entry for entry in row] for row in cell.watched for sign in (1, -1)]
        rows += [row for row in map(cell.padded, self._rows) if row not in rows]
        for corner in cell.corners:
            covering = cell.covering(corner, self._levels["x"])
            author = Author(rng, covering, rows, self._steps, **self._settings)
            self.used |= author.used
            parts.append({"horizon": self._settings["horizon"], "certificate": author.data})
        if len(parts) > 1 and rng.random() < 0.15:
            parts.pop()
            self.used.add("corner left out")
        levels = [self._levels[kind] for kind in cell.kinds]
        return [{"vertices": vertices, "levels": levels, "parts": parts}]
