"""stable-baselines3's zips and exports give what its own `predict` gives."""

import base64
import json
import pickle
import zipfile

import gymnasium
import numpy as np
import pytest
import torch
from stable_baselines3 import A2C, DDPG, PPO, SAC, TD3
from stable_baselines3.common.torch_layers import FlattenExtractor

from stealthbound.models import InputError
from stealthbound.models.policies import read_network
from stealthbound.models.policies.pickles import follow, numbers

pytestmark = pytest.mark.filterwarnings("ignore")
LOW, HIGH = np.float32([-0.014, 0.123456789]), np.float32([3e-9, 2.7])
X = np.random.default_rng(0).normal(size=(60, 3)).astype(np.float32) * 3


class Spaces(gymnasium.Env):
    def __init__(self, low=LOW, high=HIGH):
        self.observation_space = gymnasium.spaces.Box(-9, 9, (3,))
        self.action_space = gymnasium.spaces.Box(low, high, dtype=low.dtype)


def agent(kind, env=None, use_sde=False, **policy):
    options = {} if kind in (A2C, PPO) else {"buffer_size": 1}
    options |= {"use_sde": True} if use_sde else {}
    policy = {"net_arch": [5, 4]} | policy
    made = kind("MlpPolicy", env or Spaces(), policy_kwargs=policy, seed=0, **options)
    for each in made.policy.parameters():  # Large enough to reach every clip.
        torch.nn.init.normal_(each)
    return made


def assert_predicts(made, path):
    wanted, _ = made.predict(X, deterministic=True)
    found = read_network(path).network(X)
    assert found == pytest.approx(wanted.reshape(len(X), -1), abs=2e-5)
    assert np.ptp(found, axis=0).max() > 0.01


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {}) for kind in (A2C, DDPG, PPO, SAC, TD3)),
        (PPO, {"use_sde": True}),
        (PPO, {"use_sde": True, "squash_output": True}),
        (PPO, {"net_arch": []}),
        (PPO, {"net_arch": {"pi": [6], "vf": [3, 3]}, "share_features_extractor": False}),
        (A2C, {"activation_fn": torch.nn.ReLU, "features_extractor_class": FlattenExtractor}),
        (SAC, {"use_sde": True}),
        (SAC, {"use_sde": True, "clip_mean": np.float32(0.3)}),
        (SAC, {"use_sde": True, "clip_mean": 0.0}),
        (SAC, {"activation_fn": torch.nn.Identity, "net_arch": [2]}),
    ],
)
def test_the_deterministic_action(tmp_path, kind, options):
    made = agent(kind, **options)
    made.save(tmp_path / "agent.zip")
    assert_predicts(made, tmp_path / "agent.zip")


@pytest.mark.parametrize("printing", [{"precision": 2}, {"threshold": 1, "edgeitems": 1}])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_bounds_are_exact_however_they_were_printed(tmp_path, printing, kind):
    high = np.asfortranarray(np.arange(1, 7).reshape(2, 3) * 0.0141592653589, dtype=kind)
    made = agent(TD3, Spaces(-high / 3, high))
    with np.printoptions(**printing):
        made.save(tmp_path / "agent.zip")
    low, found = read_network(tmp_path / "agent.zip").training.actions
    assert np.array_equal(found, high.ravel()) and np.array_equal(low, (-high / 3).ravel())
    assert_predicts(made, tmp_path / "agent.zip")


def with_data(path, change):
    with zipfile.ZipFile(path) as old:
        entries = {name: old.read(name) for name in old.namelist()}
    change(data := json.loads(entries["data"]))
    with zipfile.ZipFile(path, "w") as new:
        for name, content in (entries | {"data": json.dumps(data)}).items():
            new.writestr(name, content)


@pytest.mark.parametrize("protocol", range(6))
def test_spaces_of_other_protocols_and_versions(tmp_path, protocol):
    made = agent(SAC)
    made.save(path := tmp_path / "agent.zip")
    program = pickle.dumps(made.action_space, protocol)
    if protocol < 4:  # As gym and numpy 1 name them.
        program = program.replace(b"gymnasium.", b"gym.").replace(b"numpy._core", b"numpy.core")
    text = base64.b64encode(program).decode()
    with_data(path, lambda data: data["action_space"].update({":serialized:": text}))
    assert_predicts(made, path)


@pytest.mark.parametrize("protocol", range(6))
def test_arrays_of_any_layout(protocol):
    cube = np.arange(24.0).reshape(2, 3, 4)
    for array in (
        cube.T,
        cube.transpose(1, 0, 2),
        cube[::-1, :, ::2],
        cube.astype(">f4"),
        cube.sum(),
    ):
        assert np.array_equal(numbers(follow(pickle.dumps(array, protocol))), array)


def test_printed_bounds_alone_are_refused(tmp_path):
    agent(TD3).save(path := tmp_path / "agent.zip")
    with_data(path, lambda data: data["action_space"].pop(":serialized:"))
    with pytest.raises(InputError, match="action_space: its exact values are missing"):
        read_network(path)


@pytest.mark.parametrize("kind", [PPO, SAC])
def test_an_extractor_of_ones_own_is_refused(tmp_path, kind):
    class Halving(FlattenExtractor):
        def forward(self, observations):
            return observations / 2

    agent(kind, features_extractor_class=Halving).save(tmp_path / "agent.zip")
    with pytest.raises(InputError, match=r"features extractor.*Halving"):
        read_network(tmp_path / "agent.zip")


def test_discrete_actions_are_refused(tmp_path):
    PPO("MlpPolicy", "CartPole-v1").save(tmp_path / "agent.zip")
    with pytest.raises(InputError, match=r"action_space: wanted a Box.*Discrete"):
        read_network(tmp_path / "agent.zip")


class Exported(torch.nn.Module):
    """As the manual of stable-baselines3 exports a policy."""

    def __init__(self, made, deterministic):
        super().__init__()
        self.part = getattr(made.policy, "actor", made.policy)
        self.options = {} if isinstance(made, TD3) else {"deterministic": deterministic}

    def forward(self, observation):
        return self.part(observation, **self.options)


def export(made, path, deterministic=True):
    module = Exported(made, deterministic)
    torch.onnx.export(module, (torch.zeros(1, 3),), path, dynamo=False, opset_version=17)
    return path


@pytest.mark.parametrize(
    ("kind", "use_sde"),
    [*((kind, False) for kind in (A2C, DDPG, PPO, SAC, TD3)), (PPO, True), (SAC, True)],
)
def test_exports_to_onnx(tmp_path, kind, use_sde):
    end = np.float32([1e4, 1e4] if kind in (A2C, PPO) else [1, 1])
    made = agent(kind, Spaces(-end, end), use_sde)
    assert_predicts(made, path := export(made, tmp_path / "agent.onnx"))
    assert ("is taken" in read_network(path).comparison) == (kind in (A2C, PPO))


@pytest.mark.parametrize("kind", [PPO, SAC])
def test_an_export_that_samples_is_refused(tmp_path, kind):
    with pytest.raises(InputError, match=r"random.*deterministic=True"):
        read_network(export(agent(kind), tmp_path / "agent.onnx", deterministic=False))
