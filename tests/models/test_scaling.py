"""A proof is about the whole map from the estimate to the input, and says which map that is."""

from pathlib import Path

import gymnasium
import numpy as np
import pytest
import scipy.io
import torch
from running import run, run_json
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from stealthbound.learn.environments import make_env
from stealthbound.models import InputError, load_model
from stealthbound.models.network import Layer, Network
from stealthbound.models.onnx_export import onnx_bytes
from stealthbound.models.policies import read_controller, read_detector_policy

pytestmark = pytest.mark.filterwarnings("ignore")
X = np.random.default_rng(0).normal(size=(60, 2)) * np.logspace(-1, 4, 60)[:, None]
LOOP = """format = 1
horizon = 2
[plant]
time = "discrete"
A = [[0.5, 0], [0, 0.5]]
B = [[1], [0]]
C = [[1, 0], [0, 1]]
[controller]
K = [[0, 0]]
[observer]
L = [[0.5, 0], [0, 0.5]]
[detector]
kind = "none"
[attack]
u1 = [-0.01, 0.01]
[safe]
x1 = [-5, 5]
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("loop.toml").write_text(LOOP, encoding="utf-8")


def loop(more=""):
    Path("loop.toml").write_text(LOOP + more, encoding="utf-8")
    return load_model("loop.toml")


class Drifting(gymnasium.Env):
    def __init__(self, seen=(-50, 50), done=(-3, 3)):
        self.observation_space = gymnasium.spaces.Box(*seen, (2,))
        self.action_space = gymnasium.spaces.Box(*done, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.step(None)[0], {}

    def step(self, action):
        return self.np_random.normal([20, 30], [3, 0.1]).astype(np.float32), 0.0, False, False, {}


def agent(kind, env, steps=0):
    options = {"n_steps": 8, "batch_size": 8, "n_epochs": 1} if kind is PPO else {"buffer_size": 9}
    made = kind("MlpPolicy", env, policy_kwargs={"net_arch": [4]}, seed=0, **options)
    if steps:
        made.learn(steps)
    for each in made.policy.parameters():
        torch.nn.init.normal_(each, std=0.6)
    made.save("agent.zip")
    return made


def played(made, env, views, normalise=lambda same: same):
    """The actions that the environment takes the agent to mean."""
    seen = (normalise(env.scale.observation(view[None])) for view in views)
    return np.vstack([env.scale.action(made.predict(x, deterministic=True)[0]) for x in seen])


@pytest.mark.parametrize("kind", [PPO, SAC, TD3])
@pytest.mark.parametrize("recorded", [True, False])
def test_a_controller_from_our_environment(kind, recorded):
    env, model = make_env("controller", "ttc"), load_model("ttc")
    if not recorded:
        del env.observation_space.stealthbound_scaling
    made = agent(kind, env)
    with pytest.raises(InputError, match=r"make_env.*--scaling env"):
        read_controller("agent.zip", model)
    found = read_controller("agent.zip", model, "env")
    assert found.network(X) == pytest.approx(played(made, env, X), abs=1e-3)
    assert ("as its file records it" in found.scaling) == recorded
    assert np.abs(read_controller("agent.zip", model, "none").network(X)).max() <= 1


def test_the_recorded_scaling_outlives_a_change_of_the_model():
    made = agent(TD3, env := make_env("controller", "ttc"))
    Path("tight.toml").write_text(
        load_model("ttc").text.replace("[-25, 25]", "[-12, 12]"), encoding="utf-8"
    )
    found = read_controller("agent.zip", load_model("tight.toml"), "env")
    assert found.network(X) == pytest.approx(played(made, env, X), abs=1e-3)


def test_a_detector_from_our_environment():
    made = agent(TD3, env := make_env("detector", "ttc", betas=(0.5, 0.1)))
    with pytest.raises(InputError, match="--detector-scaling env"):
        read_detector_policy("agent.zip", load_model("ttc"))
    policy, views = (
        read_detector_policy("agent.zip", load_model("ttc"), "env"),
        X.reshape(-1, 4) / 99,
    )
    assert policy.betas == (0.5, 0.1)
    assert policy.network(views) == pytest.approx(played(made, env, views), abs=1e-3)


@pytest.mark.parametrize("kind", [PPO, SAC])
def test_vec_normalize(kind):
    env = VecNormalize(DummyVecEnv([Drifting]), clip_obs=1.5, epsilon=0.25)
    made = agent(kind, env, steps=8)
    env.save("statistics.pkl")
    with pytest.raises(InputError, match=r"VecNormalize.*--scaling FILE"):
        read_controller("agent.zip", loop())
    x = X / 100 + [20, 30]
    wanted, _ = made.predict(env.normalize_obs(x), deterministic=True)
    found = read_controller("agent.zip", loop(), "statistics.pkl")
    assert found.network(x) == pytest.approx(wanted, abs=1e-5)
    with pytest.raises(InputError, match="2 means"):
        read_detector_policy(Network([Layer.of(np.ones((1, 4)))]), loop(), "statistics.pkl")


@pytest.mark.parametrize(("kind", "seen"), [(PPO, (-50, 50)), (SAC, (5, 50))])
def test_the_zip_alone_can_show_normalisation(kind, seen):
    agent(kind, VecNormalize(DummyVecEnv([lambda: Drifting(seen)])), steps=8)
    with pytest.raises(InputError, match="VecNormalize: its last observation"):
        read_controller("agent.zip", loop())
    agent(kind, Drifting(seen), steps=8)
    assert read_controller("agent.zip", loop()).scaling.startswith("No scaling was applied")


def test_vec_normalize_around_our_environment():
    inner, model = make_env("controller", "ttc"), load_model("ttc")
    made = agent(PPO, env := VecNormalize(DummyVecEnv([lambda: inner])), steps=8)
    env.save("statistics.pkl")
    for one, other in (("env", "VecNormalize"), ("statistics.pkl", "make_env")):
        with pytest.raises(InputError, match=other):
            read_controller("agent.zip", model, one)
    found = read_controller("agent.zip", model, ["statistics.pkl", "env"])
    assert found.network(X) == pytest.approx(played(made, inner, X, env.normalize_obs), abs=1e-3)


def test_actions_that_were_likely_rescaled():
    agent(TD3, Drifting(done=(-1, 1)))
    assert read_controller("agent.zip", loop("[limits]\nu1 = [-1, 1]")).network.outputs == 1
    with pytest.raises(InputError, match=r"from -1 to 1.*--scaling none"):
        read_controller("agent.zip", loop("[limits]\nu1 = [-36, 36]"))
    with pytest.raises(InputError, match="does not have the spaces of make_env"):
        read_controller("agent.zip", loop(), "env")


def test_a_controller_in_physical_values():
    made = agent(TD3, Drifting(seen=(1, 50), done=(2, 8)))
    model = loop("[operating_point]\nx1 = 2\nx2 = 30\nu1 = 4")
    with pytest.raises(InputError, match="--scaling physical"):
        read_controller("agent.zip", model)
    wanted = made.predict(X / 100 + [2, 30], deterministic=True)[0] - 4
    assert read_controller("agent.zip", model, "physical").network(X / 100) == pytest.approx(
        wanted, abs=1e-4
    )


def test_a_weight_list_with_a_scaling_beside_it():
    scipy.io.savemat("net.mat", {"W1": [[1.0, 2]], "b1": 0.5, "scale_factor": 11.0})
    with pytest.raises(InputError, match=r"scale_factor.*--scaling FILE"):
        read_controller("net.mat", loop())
    assert read_controller("net.mat", loop(), "none").network(np.ones(2)) == 3.5


def test_offsets_and_scales():
    Path("scaling.toml").write_text(
        "[observation]\noffset = [1, -2]\nscale = [3 0.5]\nclip = [[-4, 5], [-inf, 2]]\n"
        "[action]\nclip = [-1, 3]\nscale = 7\noffset = [0.5]\n"
    )
    inner = Network([Layer.of([[1, -0.5]])])
    wanted = 0.5 + 7 * np.clip(
        inner(np.clip((X - [1, -2]) / [3, 0.5], [-4, -np.inf], [5, 2])), -1, 3
    )
    assert read_controller(inner, loop(), "scaling.toml").network(X) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "empty"),
        ("[observations]\nscale = 2", "Did you mean 'observation'"),
        ("[action]\ngain = 2", "action.gain: unknown key"),
        ("[observation]\nscale = [1, 0]", "observation.scale: found 0"),
        ("[observation]\noffset = [1, 2, 3]", "observation.offset: wanted a list of 2"),
        ("[action]\nclip = [1, -1]", "reversed"),
        ("[action]\nscale = nan", "action.scale"),
        ("action = 2", "table"),
    ],
)
def test_bad_offsets_and_scales(text, words):
    Path("scaling.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=f"--scaling: scaling.toml: .*{words}"):
        read_controller(Network([Layer.of([[1, 1]])]), loop(), "scaling.toml")


def test_the_scaling_decides_the_verdict_and_is_always_stated():
    Path("net.onnx").write_bytes(onnx_bytes(Network([Layer.of([[0, 0]], 1)]), {}))
    Path("scaling.toml").write_text("[action]\nscale = 4")
    ask = ("audit", "loop.toml", "--controller", "net.onnx", "--noise", "none")
    assert "No scaling was applied" in run(*ask).stdout
    assert "No scaling was applied" in run_json(*ask)["notes"][-1]
    result = run_json(*ask, "--scaling", "scaling.toml", code=1)
    assert "scaling.toml" in result["notes"][-1]
    checked = run_json("check", result["proof"], "--model", "loop.toml")
    assert checked["overrides"]["controller"] == "from net.onnx scaled by scaling.toml"
    for arguments, words in (
        ((*ask, "--scaling", "evn"), "no file"),
        ((*ask, "--scaling", "physical"), "no [operating_point]"),
        (("certify", "loop.toml", "--scaling", "env"), "Add --controller"),
    ):
        refused = run(*arguments)
        assert refused.exit_code == 2 and words in " ".join(refused.stderr.split())
