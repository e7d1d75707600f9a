"""One online step of the trained detector and recovery controller, beside the same step in torch.

Takes a run folder of ttc, and otherwise trains a quick one. Both sides take the same readings, in
turns of one episode, and must decide alike.
"""

import sys
import tempfile
import time
from collections import defaultdict, deque
from pathlib import Path

import numpy as np
import torch
from measure import stealthbound
from scipy.linalg import block_diag
from torch import Tensor, nn

from stealthbound.models.guard import Guard
from stealthbound.models.linalg import Array
from stealthbound.models.network import Network
from stealthbound.models.recovery import HAND_BACK, TAKE_BACK, home_of, honest_filter, recovery_of
from stealthbound.models.runs import TrainedRun, load_run
from stealthbound.models.simulation.arena import Arena
from stealthbound.models.simulation.interpreter import Box

TARGET = 5
PERIOD = 0.1
EPISODES, STEPS = 200, 120
QUIET, RECOVERING, ANY = "quiet", "recovering", "of any kind"


class Clamp(nn.Module):
    def __init__(self, low: Array, high: Array) -> None:
        super().__init__()
        self.low, self.high = torch.tensor(low).float(), torch.tensor(high).float()

    def forward(self, x: Tensor) -> Tensor:
        return torch.clamp(x, self.low, self.high)


def sequential(network: Network) -> nn.Sequential:
    modules: list[nn.Module] = []
    for layer in network.layers:
        linear = nn.Linear(*layer.weight.shape[::-1])
        linear.weight.data = torch.tensor(layer.weight).float()
        linear.bias.data = torch.tensor(layer.bias).float()
        relu = not layer.low.any() and np.isinf(layer.high).all()
        modules += [linear, nn.ReLU() if relu else Clamp(layer.low, layer.high)]
    return nn.Sequential(*modules).eval()


class TorchGuard:
    """The networks are in torch, and the small matrices in numpy, which is the quicker for them.

    It does only what ttc needs: no feedthrough, limits or operating point, and no check of the
    reading. The caller enters inference mode once, outside the timing.
    """

    def __init__(self, run: TrainedRun, xhat0: Array) -> None:
        model, settings = run.model, recovery_of(run.model)
        self.A, self.B, self.C, self.K, self.L = model.A, model.B, model.C, model.K, model.L
        self.S_inv, self.gains, self.length = model.S_inv, honest_filter(model)[0], settings.length
        self.detector, self.controller = map(sequential, (run.detector.network, run.controller))
        self.inputs, region, home = Box(settings.inputs), Box(model.preferred or ()), home_of(model)
        self.regions = {
            share: (home + share * (region.low - home), home + share * (region.high - home))
            for share in (1, HAND_BACK, TAKE_BACK)
        }
        self.betas = np.array(run.detector.betas)[:, None]
        self.means = np.zeros((len(self.betas), len(model.outputs)))
        self.recent: deque[float] = deque(maxlen=run.detector.max_window)
        self.past: deque[tuple[Array, Array, Array]] = deque(maxlen=settings.age)
        tests = run.defended.bank
        A, B, C, D = zip(*(each.realisation(model.S) for each in run.shield))
        self.shield = block_diag(*A), np.vstack(B), block_diag(*C), np.vstack(D)
        self.levels = np.array([float(test.rule.threshold) for test in tests])
        self.seen = [i for i, test in enumerate(tests) if test.A]
        self.filters = np.zeros(len(self.shield[0]))
        self.xhat = self.trusted = xhat0
        self.suspicious = self.recovering = False
        self.rolled = self.quiet = 0

    def step(self, y: Array) -> tuple[bool, Array]:
        if self.recovering:  # the network's last layer keeps to the range
            u = self.controller(torch.from_numpy(self.trusted.astype(np.float32))).numpy()
        elif self.suspicious:
            u = self.inputs.clip(-self.K @ self.trusted)
        else:
            u = -self.K @ self.xhat
        r = y - self.C @ self.xhat
        self.past.append((self.xhat, u, y))
        self.xhat = self.A @ self.xhat + self.B @ u + self.L @ r
        self.means += self.betas * (r - self.means)
        self.recent.appendleft(float(r @ self.S_inv @ r))
        A, B, C, D = self.shield
        tested, self.filters = C @ self.filters + D @ r, A @ self.filters + B @ r
        features = np.concatenate([r, y, self.means.ravel(), tested[self.seen]], dtype=np.float32)
        threshold, window = self.detector(torch.from_numpy(features)).tolist()
        alarm = sum(list(self.recent)[: int(window + 0.5)]) >= threshold
        alarm |= bool((np.abs(tested) >= self.levels).any())
        if self.suspicious:
            self.advance(u, y)
        elif alarm:
            self.trusted, self.rolled = self.past[0][0], 0
            for _, sent, read in self.past:
                self.advance(sent, read)
            self.suspicious = self.recovering = self.outside(1)
        if self.suspicious:
            self.quiet = 0 if alarm else self.quiet + 1
            self.recovering = self.outside(HAND_BACK if self.recovering else TAKE_BACK)
            self.suspicious = self.recovering or self.quiet < self.length
        return alarm, u

    def advance(self, u: Array, y: Array) -> None:
        gain = self.gains[min(self.rolled, len(self.gains) - 1)]
        self.trusted = self.A @ self.trusted + self.B @ u + gain @ (y - self.C @ self.trusted)
        self.rolled += 1

    def outside(self, share: float) -> bool:
        low, high = self.regions[share]
        return bool(((self.trusted < low) | (self.trusted > high)).any())


def episodes(run: TrainedRun) -> tuple[Array, Array, np.ndarray]:
    """The first estimates, and for [episode][step] the reading and the kind of step.

    Every other episode starts outside the preferred region and under attack, so that it recovers.
    """
    arena = Arena(run.model, EPISODES, np.random.default_rng(0), recovery=True, shield=run.shield)
    assert arena.supervisor
    attacked = np.arange(EPISODES) % 2 == 1
    far = 0.7 * arena.spaces.controller.view * arena.rng.uniform(-1, 1, arena.loop.x.shape)
    arena.reset(attacked, far, far)
    starts, readings, kinds = arena.loop.xhat.copy(), [], []
    attack = np.tile(arena.spaces.attacker.high, (EPISODES, 1))
    for k in range(STEPS):
        normal, recovering = ~arena.supervisor.suspicious, arena.supervisor.recovering.copy()
        control = run.controller(arena.controller_view())
        readings.append(arena.advance(attack, attacked & (k < 20), control).y)
        alarm = arena.judge(run.detector.network(arena.detector_view)).alarm
        kinds.append(np.select([recovering, normal & ~alarm], [RECOVERING, QUIET], ""))
    return starts, np.stack(readings, axis=1), np.stack(kinds, axis=1)


def timed(guard: Guard | TorchGuard, readings: Array) -> Array:
    """For each step: its microseconds, its alarm and its input."""
    rows, step, now = [], guard.step, time.perf_counter_ns
    for y in readings:
        start = now()
        alarm, u = step(y)
        rows.append([(now() - start) / 1e3, alarm, *u])
    return np.array(rows)


def compare(run: TrainedRun) -> None:
    torch.set_num_threads(1)
    starts, readings, kinds = episodes(run)
    played = defaultdict(list)
    for start, episode in zip(starts, readings):
        for side in (Guard, TorchGuard):
            guard = side(run, start)
            with torch.inference_mode():
                played[side].append(timed(guard, episode))
    ours, theirs = np.array(played[Guard]), np.array(played[TorchGuard])
    # Single precision may tip a decision that is on the edge.
    if (alike := np.isclose(ours, theirs, atol=1e-2)[..., 1:].all(axis=-1).mean()) < 0.99:
        raise SystemExit(f"the two sides agree on only {alike:.1%} of the steps")
    for kind in (RECOVERING, QUIET, ANY):
        chosen = (kinds == kind) | (kind == ANY)
        (own, own_tail), (other, other_tail) = (
            np.percentile(each[chosen, 0], [50, 99]) for each in (ours, theirs)
        )
        print(
            f"online step, {kind} ({chosen.sum():,} steps): ours {own:.1f} us (99th percentile "
            f"{own_tail:.0f} us, {own_tail / 1e6 / PERIOD:.3%} of the {PERIOD} s period), "
            f"torch {other:.1f} us (99th percentile {other_tail:.0f} us), ratio {other / own:.1f}, "
            f"target {TARGET}, {'met' if other >= TARGET * own else 'not met'}",
            flush=True,
        )


def run_of(folder: str | Path | None, scratch: Path) -> TrainedRun:
    """The run in that folder, or else a quick one."""
    if folder is None:
        folder = scratch / "run"
        stealthbound("train", "ttc", "--preset", "quick", "--out", folder)
    return load_run(folder)


def main(run_folder: str | Path | None = None) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        compare(run_of(run_folder, Path(scratch)))


if __name__ == "__main__":
    main(*sys.argv[1:2])
