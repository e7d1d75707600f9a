"""Other programs' networks are read as those programs run them, or refused with a reason."""

import contextlib
import io
import json
import os
import struct
import subprocess
import sys
import zipfile
import zlib

import numpy as np
import onnx
import pytest
import scipy.io
import scipy.sparse
import torch
from onnx import TensorProto, helper, numpy_helper

from stealthbound.models import InputError, load_model
from stealthbound.models.adaptive import BETAS
from stealthbound.models.fileio import binary, matlab
from stealthbound.models.network import Layer, Network
from stealthbound.models.onnx_export import onnx_bytes
from stealthbound.models.policies import (
    onnx_file,
    onnx_operators,
    read_controller,
    read_detector_policy,
    read_network,
)

node = helper.make_node


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape).astype(np.float32)


def graph(path, nodes, shape=("N", 3), opset=17, **constants):
    made = helper.make_graph(
        nodes,
        "test",
        [helper.make_tensor_value_info("x", TensorProto.FLOAT, shape)],
        [helper.make_tensor_value_info("y", TensorProto.FLOAT, None)],
        [numpy_helper.from_array(np.asarray(v), name) for name, v in constants.items()],
    )
    opsets = [helper.make_opsetid("", opset)]
    path.write_bytes(
        helper.make_model(made, opset_imports=opsets, ir_version=8).SerializeToString()
    )
    return path


def chain(*steps):
    """Nodes from x to y. Each step is an operator, its further inputs and its attributes."""
    names = ["x", *(f"t{i}" for i in range(len(steps) - 1)), "y"]
    return [
        node(op, [names[i], *rest.split()], [names[i + 1]], **(options[0] if options else {}))
        for i, (op, rest, *options) in enumerate(steps)
    ]


def cell(*items):
    made = np.empty(len(items), object)
    for i, each in enumerate(items):
        made[i] = each
    return made


def small(inputs, outputs):
    hidden = Layer.of(normal(4, inputs), normal(4), 0)
    return Network([hidden, Layer.of(normal(outputs, 4), normal(outputs), -1, 2)])


def exported(path, network, **metadata):
    path.write_bytes(onnx_bytes(network, metadata))
    return path


def refused(path, words):
    with pytest.raises(InputError, match=words) as caught:
        read_network(path)
    assert str(caught.value).startswith(str(path))


@pytest.fixture
def file(tmp_path):
    """With no suffix, so that the content must choose the reader."""
    return tmp_path / "network"


SAMPLES = {
    "acc_controller_5_20.onnx": [5, 5, 20, 20, 20, 20, 20, 1],
    "cartpole.onnx": [4, 64, 64, 1],
    "single_pendulum.onnx": [2, 25, 25, 1],
    "unicycle.onnx": [4, 500, 2],
    "acc_controller_5_20.mat": [5, 20, 20, 20, 20, 20, 1],
    "reachsdp_double_integrator.mat": [2, 15, 10, 1],
    "td3_32_32_dbs.zip": [6, 32, 32, 2],
}


@pytest.mark.parametrize("name", SAMPLES)
def test_samples_are_read_and_cut_off_copies_refused(samples, file, name):
    found = read_network(samples / name)
    assert [found.network.inputs, *(len(each.bias) for each in found.network.layers)] == SAMPLES[
        name
    ]
    assert found.comparison.startswith("Agrees" if name.endswith("onnx") else "Not compared")
    data = (samples / name).read_bytes()
    for size in (0, 3, 100, 128, 140, len(data) // 2, len(data) - 1):
        file.write_bytes(data[:size])
        refused(file, None)


def test_the_acc_export_is_its_twin_after_subtracting_one(samples):
    first, twin = (read_network(samples / f"acc_controller_5_20.{s}") for s in ("onnx", "mat"))
    x = 30 * normal(50, 5).astype(float)
    assert first.network(x) == pytest.approx(twin.network(x - 1), abs=1e-4)
    assert first.network(x) != pytest.approx(twin.network(x), abs=1e-2)


def test_the_reachsdp_loop_reaches_the_known_box(samples):
    found = read_network(samples / "reachsdp_double_integrator.mat")
    assert "ReLU hidden layers and a linear output" in found.comparison
    x = np.stack(np.meshgrid(np.linspace(1, 2, 101), np.linspace(1.5, 2.5, 101)), -1).reshape(-1, 2)
    for _ in range(6):
        x = x @ [[1, 0], [1, 1]] + np.clip(found.network(x), -1, 1) * [0.5, 1]
    assert [*x.min(0), *x.max(0)] == pytest.approx([0.044, -1.0155, 1.06523, -0.09561], abs=3e-3)


def test_the_td3_sample_has_the_weights_that_torch_loads(samples):
    path = samples / "td3_32_32_dbs.zip"
    with zipfile.ZipFile(path) as archive:
        state = torch.load(io.BytesIO(archive.read("policy.pth")), "cpu", weights_only=True)
    layers = read_network(path).network.layers
    assert [each.activation for each in layers] == ["clip", "clip", "tanh"]
    for i, layer in enumerate(layers):
        assert np.array_equal(layer.weight, state[f"actor.mu.{2 * i}.weight"].numpy())
        assert np.array_equal(layer.bias, state[f"actor.mu.{2 * i}.bias"].numpy())


def test_matlab_samples_give_plain_values(samples):
    struct_ = matlab.read_variables(samples / "matjl_v73_struct.mat")
    assert struct_["s"]["c"].tolist() == [[1, 2, 3]]
    assert [each["a"].item() for each in struct_["s2"]] == [1, 2]
    eye = matlab.read_variables(samples / "matjl_v73_sparse.mat")["sparse_eye"]
    assert np.array_equal(eye, np.eye(20))
    assert matlab.read_variables(samples / "slicot_building.mat")["C"].dtype == float
    refused(samples / "ss_lab3_linsys.mat", "linsys1")


CONSTANTS = {
    "W": normal(3, 3),
    "b": normal(3),
    "c": normal(3, seed=1),
    "positive": np.float32([0.3, 2, 7]),
    "low": np.float32(-0.5),
    "high": np.float32(0.25),
    "kernel": normal(4, 1, 1, 3),
    "image": np.array([0, 1, 1, -1]),
    "axis": np.array([1]),
    "order": np.array([2, 0, 0]),
}
GRAPHS = {
    "gemm": chain(("Gemm", "W b", {"alpha": 0.3, "beta": -1.7}), ("Sigmoid", "")),
    "transposed": chain(("Transpose", ""), ("Gemm", "W", {"transA": 1, "transB": 1})),
    "keras": chain(("MatMul", "W"), ("Add", "b"), ("Relu", ""), ("Dropout", ""), ("Tanh", "")),
    "scaling": chain(("Sub", "b"), ("Div", "positive"), ("Mul", "c"), ("Add", "b"), ("Neg", "")),
    "conv": chain(("Reshape", "image"), ("Conv", "kernel"), ("Flatten", "")),
    "leaky": chain(("Gemm", "W b"), ("LeakyRelu", "", {"alpha": 0.2}), ("PRelu", "c")),
    "clips": chain(("Clip", "low high"), ("Max", "b"), ("Min", "c"), ("Neg", ""), ("Relu", "")),
    "norm": chain(("BatchNormalization", "c b c positive"), ("Cast", "", {"to": 1})),
    "axes": chain(("Unsqueeze", "axis"), ("Identity", ""), ("Squeeze", "axis")),
    "repeats": chain(("Gather", "order", {"axis": 1}), ("MatMul", "W")),
    "skip": chain(("Gemm", "W b"), ("Relu", ""), ("Gemm", "W c"), ("Sub", "x"), ("Tanh", "")),
    "joined": chain(("Gemm", "W b"), ("Relu", ""), ("Concat", "x", {"axis": 1})),
    "from the left": [
        node("Constant", [], ["k"], value=numpy_helper.from_array(normal(2, 3))),
        node("Sub", ["b", "x"], ["d"]),
        node("Transpose", ["d"], ["t"]),
        node("MatMul", ["k", "t"], ["y"]),
    ],
}


@pytest.mark.parametrize("name", GRAPHS)
def test_operators_agree_with_onnxruntime(file, name):
    found = read_network(graph(file, GRAPHS[name], **CONSTANTS))
    x = normal(1, 3)
    (wanted,) = onnx_file._runtime(onnx.load_model_from_string(file.read_bytes())).run(
        None, {"x": x}
    )
    assert found.network(x).ravel() == pytest.approx(wanted.ravel(), abs=1e-5)
    assert found.comparison.startswith("Agrees with onnxruntime")
    assert ("rounded" in found.comparison) == (name in ("scaling", "norm"))


def test_layers_are_joined_only_where_nothing_rounds(file):
    steps = chain(("Sub", "c"), ("MatMul", "W"), ("Add", "b"), ("Add", "c"), ("Relu", ""))
    first, second, third = read_network(graph(file, steps, **CONSTANTS)).network.layers
    assert np.array_equal(second.weight, CONSTANTS["W"].T)
    for layer, bias in (
        (first, -CONSTANTS["c"]),
        (second, CONSTANTS["b"]),
        (third, CONSTANTS["c"]),
    ):
        assert np.array_equal(layer.bias, bias)


def test_our_own_export_comes_back_unchanged(file):
    network = small(2, 3)
    for mine, read in zip(network.layers, read_network(exported(file, network)).network.layers):
        for part in ("weight", "bias", "low", "high"):
            assert np.array_equal(getattr(mine, part), getattr(read, part))


@pytest.mark.filterwarnings("ignore")
def test_a_torch_export(file):
    nn = torch.nn
    torch.manual_seed(0)
    layers = nn.Flatten(), nn.Linear(3, 8), nn.LeakyReLU(), nn.BatchNorm1d(8), nn.Linear(8, 2)
    module = nn.Sequential(*layers, nn.Hardtanh(-0.2, 0.3)).eval()
    torch.onnx.export(module, (torch.zeros(1, 3),), str(file), dynamo=False)
    x = normal(20, 3)
    wanted = module(torch.tensor(x)).detach().numpy()
    assert read_network(file).network(x) == pytest.approx(wanted, abs=1e-6)


def test_a_misreading_is_refused_by_either_runtime(file, monkeypatch):
    graph(file, chain(("Gemm", "W b"), ("LeakyRelu", "", {"alpha": 0.001})), **CONSTANTS)
    monkeypatch.setitem(onnx_operators.OPERATORS, "LeakyRelu", onnx_operators.OPERATORS["Relu"])
    refused(file, "differs from the original in onnxruntime")
    monkeypatch.setattr(onnx_file, "find_spec", lambda _: None)
    refused(file, "differs from the original in onnx's reference")


def test_large_weights_that_cancel_are_no_mismatch(file):
    layers = [Layer.of([[1e7], [1e7]], [1, 0], 0), Layer.of([[1, -1]])]
    assert read_network(exported(file, Network(layers))).comparison.startswith("Agrees")


@pytest.mark.parametrize(
    ("steps", "constants", "words"),
    [
        ([("Softmax", ""), ("Elu", "")], {}, "operators Elu, Softmax"),
        ([("MatMul", "W")], {"W": normal(3, 2) * np.nan}, "NaN"),
        ([("Max", "b")], {"b": normal(3) * np.nan}, "NaN"),
        ([("MatMul", "W")], {"W": normal(2, 3)}, r"\(2, 3\) weights"),
        ([("MatMul", "W")], {"W": normal(3, 20_001)}, "20,000 units"),
        ([("Mul", "x")], {}, "depends on the input"),
        ([("Div", "b")], {"b": np.float32(0)}, "division by 0"),
        ([("Cast", "", {"to": 7})], {}, "cast"),
        ([("Tanh", ""), ("Add", "x")], {}, "passes by a tanh"),
        ([("Add", "nothing")], {}, "nothing before it"),
    ],
)
def test_bad_graphs(file, steps, constants, words):
    refused(graph(file, chain(*steps), **constants), words)


def test_external_weights_stay_in_the_folder(tmp_path):
    (folder := tmp_path / "inner").mkdir()
    path = graph(folder / "net.onnx", GRAPHS["gemm"], **CONSTANTS)
    wanted = read_network(path).network(normal(3))
    onnx.save(onnx.load(path), path, save_as_external_data=True, location="w", size_threshold=0)
    assert np.array_equal(read_network(path).network(normal(3)), wanted)
    (folder / "w").rename(tmp_path / "w")
    if os.name != "nt":  # On Windows a symbolic link needs a privilege.
        (folder / "w").symlink_to(tmp_path / "w")
        refused(path, "outside the network's folder")
    model = onnx.load(path, load_external_data=False)
    for location in ("../w", str(tmp_path / "w")):
        model.graph.initializer[0].external_data[0].value = location
        path.write_bytes(model.SerializeToString())
        refused(path, "outside the network's folder")


@pytest.fixture(scope="module")
def agents(tmp_path_factory):
    import gymnasium
    from stable_baselines3 import DDPG, TD3

    class Spaces(gymnasium.Env):
        observation_space = gymnasium.spaces.Box(-9, 9, (3,))
        action_space = gymnasium.spaces.Box(np.float32([-36, 0.1]), np.float32([2, 0.7]))

    folder, made = tmp_path_factory.mktemp("agents"), {}
    for kind, options in ((DDPG, {}), (TD3, {"activation_fn": torch.nn.LeakyReLU})):
        options |= {"net_arch": [5, 4]}
        agent = kind("MlpPolicy", Spaces(), buffer_size=1, policy_kwargs=options, seed=0)
        agent.save(path := folder / f"{kind.__name__}.zip")
        made[kind.__name__] = agent, path
    return made


def rezipped(source, target, changes):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, changes.get(name, lambda same: same)(old.read(name)))
    return target


@pytest.mark.parametrize("kind", ["DDPG", "TD3"])
def test_stable_baselines_predicts_the_same(agents, kind):
    agent, path = agents[kind]
    x = 3 * normal(30, 3)
    wanted, _ = agent.predict(x, deterministic=True)
    assert read_network(path).network(x) == pytest.approx(wanted, abs=2e-5)


def test_a_zip_is_read_without_torch(agents):
    code = (
        "import sys; sys.modules['torch'] = sys.modules['onnx'] = None\n"
        "from stealthbound.models.policies import read_network; read_network(sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", code, agents["TD3"][1]], check=True)


def test_a_pickle_that_names_a_function_runs_nothing(agents, file, tmp_path):
    program = f"cos\nsystem\n(Vtouch {tmp_path / 'ran'}\ntR.".encode()

    def planted(data):
        changes = {"archive/data.pkl": lambda _: program}
        return rezipped(io.BytesIO(data), io.BytesIO(), changes).getvalue()

    refused(rezipped(agents["TD3"][1], file, {"policy.pth": planted}), "os.system")
    file.write_bytes(b"\x80\x02" + program)
    refused(file, "pickle")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("table", "key", "value", "words"),
    [
        ("policy_class", "__module__", "stable_baselines3.dqn.policies", "dqn"),
        ("policy_kwargs", "activation_fn", "<class 'torch.nn.modules.activation.ELU'>", "ELU"),
        ("policy_kwargs", "features_extractor_class", "<class 'mine.Scaler'>", "mine.Scaler"),
        ("action_space", ":serialized:", "gAWV", "action_space: its exact values"),
    ],
)
def test_other_agents_are_refused(agents, file, table, key, value, words):
    def changed(text):
        data = json.loads(text)
        data[table][key] = value
        return json.dumps(data)

    refused(rezipped(agents["TD3"][1], file, {"data": changed}), words)


def test_files_that_unpack_to_too_much(agents, file, monkeypatch):
    monkeypatch.setattr(binary, "MAX_UNPACKED", 2**20)
    refused(rezipped(agents["TD3"][1], file, {"data": lambda _: bytes(2**21)}), "unpacks to more")
    scipy.io.savemat(file, {"W": scipy.sparse.eye(5000).tocsc()}, appendmat=False)
    refused(file, "unpacks to more")
    packed = zlib.compress(bytes(2**21))
    file.write_bytes(file.read_bytes()[:128] + struct.pack("=II", 15, len(packed)) + packed)
    refused(file, "unpacks to more")


W1, W2, B1, B2 = normal(4, 3), np.uint8([[1, 2, 3, 200]]), normal(4), normal(1)


@pytest.mark.parametrize("with_matio", [True, False])
@pytest.mark.parametrize(
    ("variables", "hidden", "note"),
    [
        ({"W": cell(W1, W2), "b": cell(B1, B2)}, lambda v: np.maximum(v, 0), "Assumed: ReLU"),
        ({"W": cell(W1.T, W2.T), "b": cell(B1, B2), "act": "tanh"}, np.tanh, "transposed"),
        ({"W1": W1, "W2": W2, "b1": B1, "b2": B2, "act": "tanh", "gain": 2}, np.tanh, "gain"),
        (
            {"net": {"W": cell(W1, W2), "b": cell(B1, B2), "acts": cell("tansig", "purelin")}},
            np.tanh,
            "only weights.",
        ),
    ],
)
def test_weight_lists(file, monkeypatch, with_matio, variables, hidden, note):
    monkeypatch.setattr(matlab, "find_spec", lambda _: with_matio)
    scipy.io.savemat(file, variables, appendmat=False, do_compression=True)
    found, x = read_network(file), normal(5, 3).astype(float)
    assert found.network(x) == pytest.approx(hidden(x @ W1.T + B1) @ W2.T + B2)
    assert note in found.comparison


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"W": cell(W1 * np.nan, W2)}, "layer 1: found NaN"),
        ({"W": cell(W1, normal(1, 5))}, "layer 2"),
        ({"b": cell(B2, B2)}, "a bias for each row"),
        ({"b": cell(B1)}, "2 weight matrices and 1 bias"),
        ({"W": cell(W1 * 1j, W2)}, "real numbers"),
        ({"act": "softmax"}, "softmax"),
    ],
)
def test_bad_weight_lists(file, change, words):
    scipy.io.savemat(file, {"W": cell(W1, W2), "b": cell(B1, B2)} | change, appendmat=False)
    refused(file, words)


def test_a_damaged_matlab_file_is_read_or_refused_and_never_crashes(file):
    variables = {"W": cell(W2), "s": {"t": "text"}, "m": scipy.sparse.eye(2).tocsc()}
    scipy.io.savemat(file, variables, appendmat=False)
    data = file.read_bytes()
    for at in range(128, len(data), 4):
        for value in (14, 200):
            file.write_bytes(data[:at] + bytes([value]) + data[at + 1 :])
            with contextlib.suppress(InputError):
                matlab.read_variables(file)


def test_other_paths(file):
    refused(file, "no such file")
    refused(file.parent, "folder")
    file.write_text("A = [1 2]")
    refused(file, "known format")


def test_a_controller_must_fit_the_model(file):
    model = load_model("ttc")
    assert read_controller(exported(file, small(2, 1)), model).format == "onnx"
    with pytest.raises(InputError, match="takes 3 and gives 1"):
        read_controller(small(3, 1), model)
    with pytest.raises(InputError, match="not its controller"):
        read_controller(exported(file, small(2, 1), role="detector"), model)


def test_a_detector_is_stated_or_inferred(file):
    model = load_model("ttc")

    def read(inputs, outputs, **metadata):
        policy = read_detector_policy(exported(file, small(inputs, outputs), **metadata), model)
        return policy.betas, policy.max_window

    assert read(2, 1) == ((), model.detector.window)
    assert read(4, 2) == (BETAS, 10)
    assert read(3, 2, betas="[0.5]", max_window="7") == ((0.5,), 7)
    for sizes, metadata, words in [
        ((3, 1), {}, "found 3 inputs"),
        ((2, 3), {}, "found 3 outputs"),
        ((2, 1), {"betas": "[0.5]"}, "takes 3 inputs"),
        ((3, 1), {"betas": "[NaN]"}, "betas"),
        ((2, 1), {"max_window": "0"}, "max_window"),
    ]:
        with pytest.raises(InputError, match=words):
            read(*sizes, **metadata)
