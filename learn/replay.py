"""The replay buffer, and how a batch of episodes becomes its rows."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

CAPACITY = 60_000


class Transitions(NamedTuple):
    seen: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    later: np.ndarray
    discount: np.ndarray
    """What the value of `later` counts for: 0 if the episode ended before it."""


class Moment(NamedTuple):
    """One step of a batch of runs."""

    seen: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    later: np.ndarray
    ended: np.ndarray
    counts: np.ndarray | bool = True
    """Which runs this step is to be learnt from."""


def transitions(moments: Sequence[Moment], discount: float, ahead: int = 4) -> Transitions:
    """Each row sums `ahead` rewards, so that a late payoff reaches early actions sooner."""
    rows: list[list[np.ndarray]] = []
    for k, first in enumerate(moments):
        reward, weight, later = np.zeros(len(first.reward)), np.ones(len(first.reward)), first.later
        for moment in moments[k : k + (ahead if discount else 1)]:
            reward, later = reward + weight * moment.reward, moment.later
            weight = weight * discount * ~moment.ended
        counts = np.broadcast_to(first.counts, len(reward))
        rows.append([each[counts] for each in (first.seen, first.action, reward, later, weight)])
    return Transitions(*(np.concatenate(each) for each in zip(*rows)))


class Replay:
    """Keeps the newest rows, and for good the ones that were added as seeds."""

    def __init__(self, views: int, actions: int) -> None:
        self._cuts = np.cumsum([views, actions, 1, views])
        self._rows = np.zeros((0, self._cuts[-1] + 1), dtype=np.float32)
        self._seeds = 0

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, new: Transitions, seeds: bool = False) -> None:
        rows = np.column_stack(new).astype(np.float32)
        if seeds:
            self._rows = np.concatenate([rows, self._rows])
            self._seeds += len(rows)
        else:
            recent = np.concatenate([self._rows[self._seeds :], rows])[-CAPACITY:]
            self._rows = np.concatenate([self._rows[: self._seeds], recent])

    def sample(self, rng: np.random.Generator, count: int) -> Transitions:
        rows = self._rows[rng.integers(len(self._rows), size=count)]
        seen, action, reward, later, discount = np.split(rows, self._cuts, axis=1)
        return Transitions(seen, action, reward[:, 0], later, discount[:, 0])

    def state(self) -> dict[str, np.ndarray]:
        return {"replay": self._rows, "replay_seeds": np.array([self._seeds])}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        self._rows = arrays["replay"].reshape(-1, self._rows.shape[1])
        self._seeds = int(arrays["replay_seeds"][0])
