"""Arbitrary failovers, and arbitrary joins for a claim through the alarm."""

from itertools import pairwise

from certificates import Author, axis, random_tree
from tiny_loops import HALF, NOTHING, QUARTER, random_controller

JOIN_RULES = ("several starts", "odd frame", "fences", "cut start", "waypoint", "cut waypoint")
FAILOVERS = ("secured sensor", "secured actuator", "latency", "narrow command", "recovery network")
FLAWS = ("alarm left out", "tree cut short", "dependent frame")
"""A join with one of these proves nothing."""


def random_failover(rng, loop):
    """All but its target, and the names of its features."""
    n, m, length = len(loop["states"]), len(loop["outputs"]), rng.choice((1, 2, 3, 3, 3))
    sensors, actuators = (
        [i for i, each in enumerate(loop[name]) if each != NOTHING and rng.random() < 0.6]
        for name in ("sensor_attack", "actuator_attack")
    )
    latency, narrow, network = rng.choice((1, 1, 2)), rng.random() < 0.25, rng.random() < 0.2
    gains = [
        [[rng.choice((1, HALF, -HALF, QUARTER)) for _ in range(m)] for _ in range(n)]
        for _ in range(rng.randint(1, length))
    ]
    limits = [
        (-HALF if low is None else max(low, -HALF), QUARTER) if narrow else (low, high)
        for low, high in loop["input_limits"]
    ]
    failover = {"sensors": sensors, "actuators": actuators, "latency": latency, "length": length}
    failover |= {"limits": limits, "gains": gains}
    failover["controller"] = random_controller(loop, rng, "clip", (0, None)) if network else None
    present = (sensors, actuators, latency > 1, narrow, network)
    return failover, {name for name, on in zip(FAILOVERS, present) if on and length > latency}


class JoinAuthor:
    """Writes one join, as `data`. `used` names what it came to hold."""

    def __init__(self, rng, loop, horizon, failover, chances):
        self._rng, self._loop, self._chances, self.used = rng, loop, chances, set()
        self._n = len(loop["states"])
        self._size = 2 * self._n + len(loop.get("compensator", {"A": ()})["A"])
        stops = [k for k in range(1, horizon + 1) if self._uses("several starts", 0.5)]
        stops.append(horizon + 1)
        if horizon and self._uses("alarm left out", 0.11):
            stops = [k for k in stops if k < horizon] + [horizon]
        starts = [self._start(range(*pair)) for pair in pairwise([0, *stops])]
        stages = [j for j in range(1, failover["length"]) if self._uses("waypoint", 0.4)]
        self.used.update(["several waypoints"] * (len(stages) > 1))
        waypoints = [{"stage": stage} | self._cut("cut waypoint", 0.9) for stage in stages]
        self.data = {"starts": starts, "waypoints": waypoints}

    def _uses(self, name, chance):
        self.used.update([name] * (on := self._rng.random() < chance))
        return on

    def _cut(self, name, chance):
        rng, n, size = self._rng, self._n, self._size
        frame = [axis(size, i) for i in range(size)]
        for i in range(n):  # x in place of its estimate, or of the error
            if rng.random() < 0.7:
                frame[i + n * rng.randrange(2)] = [int(j in (i, i + n)) for j in range(size)]
        if self._uses("odd frame", 0.4):
            # These keep the rows independent.
            (i, j), factor = rng.sample(range(size), 2), rng.choice((0, 0, 1, -HALF))
            frame[i] = [a + factor * b for a, b in zip(frame[i], frame[j])]
            frame[j] = [-3 * entry for entry in frame[j]]
            rng.shuffle(frame)
        if self._uses("dependent frame", 0.02):
            frame[0] = [2 * entry for entry in frame[1]]
        splits = random_tree(rng, size, (1, 0.5, 0.2, 0)) if self._uses(name, chance) else [-1]
        if len(splits) > 1 and self._uses("tree cut short", 0.08):
            splits.pop()
        return {"frame": frame, "splits": splits}

    def _start(self, steps):
        rng, cut, fences = self._rng, self._cut("cut start", 0.6), []
        if len(cut["splits"]) > 1 and self._uses("fences", 0.6):
            fences = [[rng.choice((1, 1, -1, 0)) for _ in range(self._size)]]
        rows = [[s * entry for entry in row] for row in (*cut["frame"], *fences) for s in (1, -1)]
        author = Author(rng, self._loop, rows, steps, horizon=steps[-1], chances=self._chances)
        return cut | {"steps": len(steps), "fences": fences, "certificate": author.data}
