"""Audits of policies of ordinary size, each beside a plain float pass that proves nothing.

STEALTHBOUND_POLICIES names a folder with cart_tanh and cart_relu, each as .toml and .onnx. The PPO
policy is trained here: `python benchmarks/policies.py FOLDER` keeps it in FOLDER for the next run.
"""

import os
import sys
import time
import tomllib
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from measure import stealthbound

from stealthbound.models import Model, load_model, model_from_dict
from stealthbound.models.network import Layer
from stealthbound.proofs.gates.whole import WholeSystem
from stealthbound.proofs.kernel.exact import axes
from stealthbound.verify.conic.bands import band
from stealthbound.verify.conic.climbing import climb
from stealthbound.verify.conic.prover import Prover
from stealthbound.verify.engine import Budget
from stealthbound.verify.options import Setting, resolve_options

TRAINING_STEPS = 30_000


def _lines(layer: Layer, low: Any, high: Any) -> tuple[Any, Any, Any, Any]:
    """CROWN's slope and offset above each unit, and then below it."""
    slope, under, over = band(layer, low, high)
    open_ = (layer.activation == "clip") & (layer.low == 0) & (low < 0) & (high > 0)
    open_ &= high <= layer.high
    return slope, over, np.where(open_, high > -low, slope), np.where(open_, 0.0, under)


def float_pass(setting: Setting, state: int) -> float:
    """The state's highest bound, by backward bound propagation (CROWN) in doubles.

    Every unit's argument is bounded back through its layers, and then through all earlier steps,
    each with its planes above and below the network. It takes honest sensors and a predictor, and
    leaves out the detector.
    """
    model, loop = setting.model, setting.loop()
    assert model.controller
    n, kappa = len(model.A), float(loop.noise.kappa)
    G, H = model.noise_factors if kappa else (np.zeros((n, 0)), np.zeros((len(model.C), 0)))
    drive = np.block([[G, np.zeros((n, H.shape[1]))], [np.zeros_like(G), model.L @ H]])
    start, push = (np.array(each, dtype=float) for each in (model.initial, model.actuator_attack))
    F = np.block([[model.A, 0 * model.A], [model.L @ model.C, model.A - model.L @ model.C]])
    both, plant = np.vstack([model.B, model.B]), np.vstack([model.B, 0 * model.B])
    limits = np.array(model.input_limits, dtype=float).T
    layers = [*model.controller.layers, Layer.of(np.eye(len(push)), 0, *limits)]
    planes: list[tuple[Any, Any]] = []

    def most(rows: Any) -> Any:
        """Of rows over (x, xhat), after the steps that have planes."""
        total, squares = np.zeros((2, len(rows)))
        for slopes, offsets in reversed(planes):
            on_u, on_push = np.maximum(np.hstack([rows @ both, -rows @ both]), 0), rows @ plant
            total += on_u @ offsets + (on_push[..., None] * push).max(axis=2).sum(axis=1)
            squares += np.square(rows @ drive).sum(axis=1)
            rows = rows @ F + np.pad(on_u @ slopes, ((0, 0), (n, 0)))
        return total + (rows[:, :n, None] * start).max(axis=2).sum(axis=1) + kappa * squares**0.5

    def back(rows: Any, lines: list[Any]) -> tuple[Any, Any]:
        """Planes over xhat above rows over the last of these layers."""
        offsets = np.zeros(len(rows))
        for layer, (above, over, below, under) in reversed(list(zip(layers, lines))):
            offsets += np.maximum(rows, 0) @ over + np.minimum(rows, 0) @ under
            rows = rows * np.where(rows > 0, above, below)
            rows, offsets = rows @ layer.weight, offsets + rows @ layer.bias
        return rows, offsets

    highest = -np.inf
    for _ in range(setting.horizon):
        lines: list[Any] = []
        for layer in layers:
            slopes, offsets = back(np.vstack([layer.weight, -layer.weight]), lines)
            high, low = np.split(most(np.pad(slopes, ((0, 0), (n, 0)))) + offsets, 2)
            lines.append(_lines(layer, layer.bias - low, layer.bias + high))
        planes.append(back(np.vstack([np.eye(len(push)), -np.eye(len(push))]), lines))
        highest = max(highest, most(np.eye(2 * n)[[state]])[0])
    return float(highest)


def worst_run(setting: Setting, state: int) -> float:
    """The highest that a gradient search takes the state, aiming at every fifth step."""
    loop = setting.loop()
    prover = Prover(WholeSystem(loop, 1), setting.horizon, Budget())
    row = prover.system.objective(axes(len(loop.states))[state])
    values = np.full(setting.horizon + 1, -np.inf)

    def aim(step: int) -> None:
        if point := climb(prover, row, step, {}, None, 6):
            path = point.path[:, : len(row)] @ np.array(row, dtype=float)
            values[: step + 1] = np.maximum(values[: step + 1], path)

    for step in range(setting.horizon, 0, -5):
        aim(step)
    aim(max(int(values.argmax()), 1))
    return float(values.max())


def _rows(
    folder: Path, data: dict[str, Any], policy: Path, noise: Any, state: str, shares: list[float]
) -> None:
    """Audit with the state's upper limit at these shares of the worst run."""
    model = model_from_dict(data)
    setting, i = resolve_options(model, controller=policy, noise=noise), model.states.index(state)
    worst, began = worst_run(setting, i), time.perf_counter()
    bound = float_pass(setting, i)
    seconds = time.perf_counter() - began
    print(f"{policy.name}: worst run {worst:.4f}; float pass {bound:.4g}, {seconds:.2f} s")
    for share in shares:
        limit, path = round(share * worst, 4), folder / f"{model.name}.toml"
        safe = data["safe"] | {state: [data["safe"][state][0], limit]}
        path.write_text(model_from_dict(data | {"safe": safe}).text, encoding="utf-8")
        result = stealthbound(
            "audit", path, "--controller", policy, "--noise", noise, "--out", folder
        )
        line = f"  limit {limit}: {result.data['verdict']}, {result}, {result.cpu:.1f} s of CPU"
        if proof := result.data["proof"]:
            checked = stealthbound("check", proof)
            line += f"; {state} {result.data['closest']['value']:.4f}"
            line += f"; check {checked}, {checked.cpu:.1f} s of CPU"
            line += f"; proof {Path(proof).stat().st_size / 1e6:.1f} MB"
        print(line, result.data["reason"] or "", flush=True)


def carts(folder: Path) -> None:
    source = os.environ.get("STEALTHBOUND_POLICIES")
    for name in ("cart_tanh", "cart_relu"):
        model, policy = (Path(source or "", f"{name}.{kind}") for kind in ("toml", "onnx"))
        if not (source and model.exists() and policy.exists()):
            print(f"{name}: skipped. Set STEALTHBOUND_POLICIES to the folder that holds it.")
            continue
        data = tomllib.loads(model.read_text(encoding="utf-8"))
        _rows(folder, data, policy, "none", "x1", [1.1, 0.95])


def train(model: Model, path: Path) -> None:
    """PPO with stable-baselines3's defaults, on a quadratic cost."""
    import gymnasium
    from stable_baselines3 import PPO

    n, limits = len(model.A), np.array(model.input_limits, dtype=np.float32)

    class Plant(gymnasium.Env):
        action_space = gymnasium.spaces.Box(limits[:, 0], limits[:, 1])
        observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (n,))

        def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
            super().reset(seed=seed)
            self.x, self.steps = self.np_random.uniform(-2, 2, n), 0
            return self.x.astype(np.float32), {}

        def step(self, action: Any) -> Any:
            self.x, self.steps = model.A @ self.x + model.B @ action, self.steps + 1
            cost = float(self.x @ self.x + 0.1 * action @ action)
            return self.x.astype(np.float32), -0.1 * cost, False, self.steps == 50, {}

    PPO("MlpPolicy", Plant(), seed=0, device="cpu").learn(TRAINING_STEPS).save(path)


def trained(folder: Path) -> None:
    """The quadruple tank, with its chi-squared detector and Gaussian noise, for 50 steps."""
    model, policy = load_model("quadruple-tank"), folder / "quadruple-tank-ppo.zip"
    if not policy.exists():
        if not find_spec("stable_baselines3"):
            print("skipped: it needs stable-baselines3.")
            return
        train(model, policy)
    network = resolve_options(model, controller=policy).model.controller
    assert network
    for name, share in (("no control", 0), ("the policy", 1)):
        x, cost = np.random.default_rng(0).uniform(-2, 2, (200, len(model.A))), 0.0
        for _ in range(50):
            x = x @ model.A.T + share * network(x) @ model.B.T
            cost += (x * x).sum(axis=1).mean()
        print(f"mean cost with {name}: {cost:.1f}")
    data = tomllib.loads(model.text) | {"horizon": 50}
    data["safe"] = {name: [-20, 20] for name in model.states}
    del data["preferred"]
    _rows(folder, data, policy, "gaussian", "h3", [1.2, 0.8])


if __name__ == "__main__":
    (kept := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    carts(kept)
    trained(kept)
