"""Every affine ONNX operator is read as onnxruntime runs it, and only the action's part counts."""

import subprocess
import sys

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnx import TensorProto, helper, numpy_helper

from stealthbound.models import InputError
from stealthbound.models.policies import onnx_file, onnx_operators, read_network
from stealthbound.models.policies.onnx_affine import AFFINE

ROW, IMAGE = (1, 4), (1, 2, 4, 4)


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape).astype(np.float32)


def whole(*values):
    return np.array(values, dtype=np.int64)


class Graph:
    """Operands are names, or arrays that become constants."""

    def __init__(self):
        self.nodes, self.constants = [], []

    def __call__(self, operator, *operands, outputs=1, **attributes):
        names = []
        for each in operands:
            if not isinstance(each, str):
                self.constants.append(
                    numpy_helper.from_array(np.asarray(each), each := f"c{len(self.constants)}")
                )
            names.append(each)
        domain, _, operator = operator.rpartition(".")
        made = [f"t{len(self.nodes)}_{i}" for i in range(outputs)]
        self.nodes.append(helper.make_node(operator, names, made, domain=domain, **attributes))
        return made[0] if outputs == 1 else made

    def save(self, path, outputs, shape=ROW, opset=20, inputs=("x",)):
        ends = (
            [helper.make_tensor_value_info(name, TensorProto.FLOAT, size) for name in names]
            for names, size in ((inputs, shape), (outputs, None))
        )
        imports = [helper.make_opsetid("", opset), helper.make_opsetid("ai.onnx.ml", 1)]
        graph = helper.make_graph(self.nodes, "test", *ends, self.constants)
        onnx.save(helper.make_model(graph, opset_imports=imports, ir_version=9), path)
        return path


def saved(folder, build, shape=ROW, opset=20):
    graph = Graph()
    return graph.save(folder / "net.onnx", [build(graph)], shape, opset)


def branch(operator):
    output = helper.make_tensor_value_info(operator, TensorProto.FLOAT, None)
    return helper.make_graph([helper.make_node(operator, ["x"], [operator])], "b", [], [output])


ML = "ai.onnx.ml."
FOUR = normal(4).tolist()
# operator, and any remark: (the input's shape, the graph, and the opset if it matters)
CASES = {
    "Abs": (ROW, lambda g: g("Abs", "x")),
    "AffineGrid": ((1, 2, 3), lambda g: g("AffineGrid", "x", whole(1, 1, 2, 3))),
    "AveragePool": (IMAGE, lambda g: g("AveragePool", "x", kernel_shape=[3, 2], pads=[1, 0, 1, 0])),
    "CastLike": (ROW, lambda g: g("Add", g("CastLike", whole(1, 2, 3, 4), "x"), "x")),
    "CenterCropPad": (ROW, lambda g: g("CenterCropPad", "x", whole(2, 2))),
    "Col2Im": ((1, 4, 4), lambda g: g("Col2Im", "x", whole(3, 3), whole(2, 2))),
    "Compress": (ROW, lambda g: g("Compress", "x", np.array([True, False, True]), axis=1)),
    "Concat with a constant": (ROW, lambda g: g("Concat", normal(1, 2), g("Relu", "x"), axis=1)),
    "Conv": (IMAGE, lambda g: g("Conv", "x", normal(4, 1, 2, 3), normal(4), group=2, pads=[1] * 4)),
    "ConvTranspose": (IMAGE, lambda g: g("ConvTranspose", "x", normal(2, 1, 2, 2), normal(1))),
    "CumSum": (ROW, lambda g: g("CumSum", "x", np.int64(1), reverse=1, exclusive=1)),
    "DeformConv": (
        (1, 1, 3, 3),
        lambda g: g("DeformConv", "x", normal(1, 1, 2, 2), normal(1, 8, 2, 2) / 9, normal(1)),
    ),
    "DepthToSpace": ((1, 4, 2, 1), lambda g: g("DepthToSpace", "x", blocksize=2)),
    "DFT": ((1, 4, 1), lambda g: g("DFT", "x")),
    "Einsum": (ROW, lambda g: g("Einsum", normal(3, 4), "x", equation="oi,bi->bo")),
    "Expand": (ROW, lambda g: g("Expand", "x", whole(2, 1))),
    "GatherElements": (ROW, lambda g: g("GatherElements", "x", whole([3, 0]), axis=1)),
    "GatherND": (ROW, lambda g: g("GatherND", "x", whole([0, 2], [0, 1]))),
    "GlobalAveragePool": (IMAGE, lambda g: g("GlobalAveragePool", "x")),
    "GridSample": (IMAGE, lambda g: g("GridSample", "x", normal(1, 2, 2, 2) / 2)),
    "HardSigmoid": (ROW, lambda g: g("HardSigmoid", "x", alpha=0.3)),
    "If": (
        ROW,
        lambda g: g(
            "If",
            g("Equal", g("Size", "x"), np.int64(5)),
            then_branch=branch("Exp"),
            else_branch=branch("Neg"),
        ),
    ),
    "MatMul in batches": (IMAGE, lambda g: g("MatMul", "x", normal(2, 4, 3))),
    "Max of two branches": (ROW, lambda g: g("Max", "x", g("MatMul", "x", normal(4, 4)))),
    "MaxUnpool": (
        (1, 1, 2),
        lambda g: g("MaxUnpool", "x", whole([[1, 2]]), kernel_shape=[2], strides=[2]),
    ),
    "Mean": (ROW, lambda g: g("Mean", "x", normal(4), g("Relu", "x"))),
    "Min of two branches": (ROW, lambda g: g("Min", "x", g("MatMul", "x", normal(4, 4)))),
    "Pad": (ROW, lambda g: g("Pad", "x", whole(0, 1, 0, 2), np.float32(0.7))),
    "Pad by an attribute": (ROW, lambda g: g("Pad", "x", pads=[0, 1, 0, 0], value=0.3), 10),
    "Pad by reflection": (ROW, lambda g: g("Pad", "x", whole(0, 2, 0, 1), mode="reflect")),
    "Pow": (ROW, lambda g: g("Pow", "x", np.float32(1))),
    "ReduceMean": (IMAGE, lambda g: g("Sub", "x", g("ReduceMean", "x", whole(1, 3)))),
    "ReduceSum": (IMAGE, lambda g: g("ReduceSum", "x", axes=[2], keepdims=0), 11),
    "Resize": (IMAGE, lambda g: g("Resize", "x", "", np.float32([1, 1, 1.5, 2]), mode="linear")),
    "ReverseSequence": ((3, 2), lambda g: g("ReverseSequence", "x", whole(3, 2))),
    "RoiAlign": (IMAGE, lambda g: g("RoiAlign", "x", np.float32([[0, 0, 3, 2]]), whole(0))),
    "RotaryEmbedding": (
        (1, 1, 2, 4),
        lambda g: g("RotaryEmbedding", "x", normal(1, 2, 2), normal(1, 2, 2, seed=1)),
        23,
    ),
    "Scatter": (ROW, lambda g: g("Scatter", "x", whole([2]), normal(1, 1), axis=1), 9),
    "ScatterElements": (
        ROW,
        lambda g: g(
            "ScatterElements", normal(1, 4), whole([0, 0, 3, 1]), "x", axis=1, reduction="add"
        ),
    ),
    "ScatterND": (ROW, lambda g: g("ScatterND", normal(3, 4), whole([1]), "x")),
    "SequenceAt": (
        ROW,
        lambda g: g("SequenceAt", g("SplitToSequence", "x", np.int64(3), axis=1), np.int64(-1)),
    ),
    "SequenceInsert": (
        ROW,
        lambda g: g(
            "ConcatFromSequence",
            g(
                "SequenceErase",
                g("SequenceInsert", g("SequenceConstruct", "x", "x"), normal(1, 4), np.int64(0)),
            ),
            axis=0,
            new_axis=1,
        ),
    ),
    "SpaceToDepth": (IMAGE, lambda g: g("SpaceToDepth", "x", blocksize=2)),
    "Split unevenly": ((1, 5), lambda g: g("Split", "x", axis=1, num_outputs=2, outputs=2)[1]),
    "Split by sizes": (ROW, lambda g: g("Split", "x", whole(1, 3), axis=-1, outputs=2)[1]),
    "Split by an attribute": (
        ROW,
        lambda g: g("Split", "x", split=[3, 1], axis=1, outputs=2)[0],
        11,
    ),
    "STFT": ((1, 8, 1), lambda g: g("STFT", "x", np.int64(2), normal(4), np.int64(4))),
    "TensorScatter": ((1, 2, 2), lambda g: g("TensorScatter", normal(1, 4, 2), "x", whole(1)), 24),
    "Tile": (ROW, lambda g: g("Tile", "x", whole(2, 2))),
    "Trilu": (IMAGE, lambda g: g("Trilu", "x")),
    "Upsample": (IMAGE, lambda g: g("Upsample", "x", np.float32([1, 1, 2, 1])), 9),
    "Where": (ROW, lambda g: g("Where", g("Less", normal(4), np.float32(0)), "x", normal(1, 4))),
    "ArrayFeatureExtractor": (ROW, lambda g: g(ML + "ArrayFeatureExtractor", "x", whole(3, 1))),
    "FeatureVectorizer": (
        ROW,
        lambda g: g(ML + "FeatureVectorizer", "x", "x", inputdimensions=[4, 4]),
    ),
    "Imputer": (
        ROW,
        lambda g: g(ML + "Imputer", "x", imputed_value_floats=FOUR, replaced_value_float=np.nan),
    ),
    "LinearRegressor": (
        ROW,
        lambda g: g(
            ML + "LinearRegressor",
            "x",
            coefficients=normal(8).tolist(),
            intercepts=[1.0, 2.0],
            targets=2,
        ),
    ),
    "Scaler": (ROW, lambda g: g(ML + "Scaler", "x", offset=FOUR, scale=FOUR[::-1])),
    "SVMRegressor": (
        ROW,
        lambda g: g(
            ML + "SVMRegressor",
            "x",
            coefficients=[0.5, -2.0],
            support_vectors=normal(8).tolist(),
            n_supports=2,
            rho=[0.3],
            kernel_params=[0.1, 0.0, 3.0],
        ),
    ),
    "constants": (
        ROW,
        lambda g: g(
            "Div",
            g("Add", "x", g("ConstantOfShape", g("Shape", "x"))),
            g("Sqrt", g("Exp", g("MatMul", normal(1, 2), normal(2, 4)))),
        ),
    ),
    "the shape of what cannot be read": (
        ROW,
        lambda g: g("Expand", "x", g("Shape", g("Mul", g("RandomNormalLike", g("Exp", "x")), "x"))),
    ),
    "a branch that nothing needs": (ROW, lambda g: [g("Softmax", "x"), g("Neg", "x")][1]),
}


@pytest.mark.parametrize("name", CASES)
def test_it_is_read_as_onnxruntime_runs_it(tmp_path, monkeypatch, name):
    shape, build, *opset = CASES[name]
    path = saved(tmp_path, build, shape, *opset)
    x = normal(*shape, seed=5)
    (wanted,) = onnxruntime.InferenceSession(path).run(None, {"x": x})
    found = read_network(path)
    assert found.network(x.ravel()) == pytest.approx(wanted.ravel(), rel=1e-5, abs=1e-5)
    assert found.comparison.startswith("Agrees with onnxruntime")
    monkeypatch.setattr(onnx_file, "find_spec", lambda _: None)
    alone = read_network(path)
    assert np.array_equal(alone.network(x.ravel()), found.network(x.ravel()))
    assert "only onnxruntime can confirm" in alone.comparison or name not in AFFINE


def test_every_probed_operator_has_a_case():
    assert set(AFFINE) <= {name.split()[0] for name in CASES}


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda g: g("Add", "x", g("RandomNormalLike", "x")), "random"),
        (lambda g: g("Add", "x", g("RandomUniform", shape=[4])), "random"),
        (lambda g: g("Where", g("Less", "x", normal(4)), "x", normal(4)), "Less"),
        (lambda g: g("Einsum", "x", "x", equation="bi,bi->b"), "depends on the input"),
        (lambda g: g("Pow", "x", np.float32(2)), "power"),
        (lambda g: g("ScatterND", "x", whole([0]), "x", reduction="mul"), "not affine"),
        (lambda g: g(ML + "Imputer", "x", imputed_value_floats=FOUR), "jumps"),
        (lambda g: g("Add", "x", g("ConstantOfShape", whole(10**6, 10**6))), "more than"),
        (lambda g: g("Tile", "x", whole(10**6, 10**6)), "more than"),
    ],
)
def test_what_is_not_affine_is_refused(tmp_path, build, words):
    with pytest.raises(InputError, match=words):
        read_network(saved(tmp_path, build))


def test_an_output_is_chosen_openly_or_not_at_all(tmp_path):
    g, x = Graph(), normal(4)
    outputs = [g("Relu", "x"), g("Neg", "x"), g("Add", g("Exp", "x"), "noise")]
    path = g.save(tmp_path / "net.onnx", outputs, inputs=("x", "noise"))
    with pytest.raises(InputError, match=f"3 output tensors.*FILE#{outputs[0]}"):
        read_network(path)
    with pytest.raises(InputError, match="no output named 'u'"):
        read_network(f"{path}#u")
    with pytest.raises(InputError, match="2 input tensors"):
        read_network(f"{path}#{outputs[2]}")
    found = read_network(f"{path}#{outputs[1]}")
    assert np.array_equal(found.network(x), -x) and f"{outputs[1]} is taken" in found.comparison
    g.nodes[1].output[0] = outputs[1] = "action"
    found = read_network(g.save(path, outputs))
    assert np.array_equal(found.network(x), -x) and "action is taken" in found.comparison


MEAN, SPREAD = normal(2, seed=1), np.float32([0.5, 3])
COLUMN = (slice(None), None, None)
OLD = {
    **{
        f"BatchNormalization {opset}": (
            lambda g, old=old: g(
                "BatchNormalization",
                "x",
                SPREAD,
                MEAN,
                MEAN,
                SPREAD,
                epsilon=0.5,
                momentum=0.9,
                **old,
            ),
            opset,
            lambda x: (x - MEAN[COLUMN]) * (SPREAD / np.sqrt(SPREAD + 0.5))[COLUMN] + MEAN[COLUMN],
        )
        for opset, old in ((6, {"is_test": 1}), (7, {}), (9, {}), (13, {}), (15, {}))
    },
    **{
        name: (
            lambda g, name=name: g(name, "x", SPREAD, axis=1, broadcast=1),
            6,
            lambda x, function=function: function(x, SPREAD[COLUMN]),
        )
        for name, function in (
            ("Add", np.add),
            ("Sub", np.subtract),
            ("Mul", np.multiply),
            ("Div", np.divide),
        )
    },
    "PRelu": (
        lambda g: g("PRelu", "x", SPREAD),
        6,
        lambda x: np.where(x < 0, x * SPREAD[COLUMN], x),
    ),
    "Clip": (lambda g: g("Clip", "x", min=0.25), 5, lambda x: np.maximum(x, 0.25)),
    "Gemm": (
        lambda g: g("Gemm", g("Flatten", "x"), normal(8, 2), normal(1, 2), beta=3.0),
        6,
        lambda x: x.reshape(1, 8) @ normal(8, 2) + 3 * normal(1, 2),
    ),
    "Squeeze": (
        lambda g: g(
            "Squeeze", g("Unsqueeze", g("Dropout", "x", is_test=1), axes=[5, 1]), axes=[0, 1]
        ),
        6,
        lambda x: x,
    ),
}


@pytest.mark.parametrize("name", OLD)
def test_old_opsets_are_compared_without_onnxruntime(tmp_path, monkeypatch, name):
    build, opset, function = OLD[name]
    path, x = saved(tmp_path, build, (1, 2, 2, 2), opset), normal(1, 2, 2, 2)
    monkeypatch.setattr(onnx_file, "find_spec", lambda _: None)
    found = read_network(path)
    assert found.network(x.ravel()) == pytest.approx(function(x).ravel(), abs=1e-5)
    assert found.comparison.startswith("Agrees with onnx's reference evaluator")
    monkeypatch.setitem(
        onnx_operators.OPERATORS,
        name.split()[0],
        lambda trace, _, x, *rest: onnx_operators.OPERATORS["Neg"](trace, {}, x),
    )
    with pytest.raises(InputError, match=r"differs from the original|gives 2 outputs"):
        read_network(path)


@pytest.mark.filterwarnings("ignore")
def test_a_torch_module_that_slices_and_assigns(tmp_path):
    class Actor(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.body = torch.nn.Linear(3, 4)
            self.register_buffer("variance", torch.tensor([0.3, 2.0, 5.0]))

        def forward(self, x):
            x = x / (self.variance + 1e-8).sqrt()
            x[:, 0] = x[:, 0] - x.mean(1)
            mean, _ = self.body(x).chunk(2, dim=-1)
            return (2 * mean.tanh()).squeeze(0)

    torch.manual_seed(0)
    actor, path, x = Actor(), tmp_path / "net.onnx", normal(1, 3)
    names = {"input_names": ["x"], "dynamic_axes": {"x": {0: "batch"}}}
    torch.onnx.export(
        actor, (torch.zeros(1, 3),), path, dynamo=False, do_constant_folding=False, **names
    )
    wanted = actor(torch.tensor(x)).detach().numpy()
    assert read_network(path).network(x[0]) == pytest.approx(wanted, abs=1e-6)


def test_onnx_is_imported_only_for_a_file_that_needs_it(tmp_path):
    plain = Graph()
    plain.save(tmp_path / "plain.onnx", [plain("Tanh", plain("Gemm", "x", normal(4, 2)))])
    saved(tmp_path, lambda g: g("MatMul", "x", g("Relu", normal(4, 2))))
    code = (
        "import sys; from stealthbound.models.policies import read_network\n"
        "for name in 'plain.onnx', 'net.onnx':\n"
        "    print(read_network(name).comparison[:6], 'onnx' in sys.modules)"
    )
    said = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert said.split() == ["Agrees", "False", "Agrees", "True"]
