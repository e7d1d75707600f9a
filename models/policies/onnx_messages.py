"""An ONNX file's messages and their values, without importing onnx where that can be helped.

onnx imports ml_dtypes, which registers thousands of loops with numpy, each compared with all those
before it. That takes seconds, and a network of floats needs none of them.
"""

import runpy
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

_TENSORS = {
    1: ("<f4", "float_data"),
    6: ("<i4", "int32_data"),
    7: ("<i8", "int64_data"),
    11: ("<f8", "double_data"),
}
_SINGLE, _TENSOR, _LISTS = {1: "f", 2: "i", 3: "s"}, 4, {6: "floats", 7: "ints", 8: "strings"}


@cache
def _schema_alone() -> Any:
    """The class of a model, from the file that protoc wrote for onnx; None if that has moved."""
    spec = find_spec("onnx")
    path = Path(spec.origin).with_name("onnx_ml_pb2.py") if spec and spec.origin else None
    return runpy.run_path(str(path)).get("ModelProto") if path and path.is_file() else None


def model_class() -> Any:
    """Raises ImportError if onnx is not installed."""
    if "onnx" not in sys.modules and (found := _schema_alone()):
        return found
    import onnx

    return onnx.ModelProto


def native(model: Any) -> Any:
    """The model in the class that onnx's own functions ask for."""
    import onnx

    if isinstance(model, onnx.ModelProto):
        return model
    return onnx.ModelProto.FromString(model.SerializeToString())


def tensor_value(tensor: Any) -> Any:
    if tensor.data_type not in _TENSORS or tensor.HasField("segment"):
        from onnx import numpy_helper

        return numpy_helper.to_array(tensor)
    kind, field = _TENSORS[tensor.data_type]
    if tensor.HasField("raw_data"):
        return np.frombuffer(tensor.raw_data, kind).reshape(tensor.dims)
    return np.array(getattr(tensor, field), kind).reshape(tensor.dims)


def attribute_value(attribute: Any) -> Any:
    kind = None if attribute.ref_attr_name else attribute.type
    if kind in _SINGLE:
        return getattr(attribute, _SINGLE[kind])
    if kind in _LISTS:
        return list(getattr(attribute, _LISTS[kind]))
    if kind == _TENSOR:
        return tensor_value(attribute.t)
    from onnx import helper

    return helper.get_attribute_value(attribute)
