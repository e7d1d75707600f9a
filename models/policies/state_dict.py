"""The tensors in a file that `torch.save` wrote, without torch and without unpickling."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..linalg import Array
from .archive import Archive
from .circuit import check_size
from .pickles import Call, follow

MAX_PICKLE = 2**20
_DICT, _TENSOR = "collections.OrderedDict", "torch._utils._rebuild_tensor_v2"
_STORAGES = {"torch.FloatStorage": "f4", "torch.DoubleStorage": "f8", "torch.LongStorage": "i8"}
_SAVE = "Save the policy again with stable-baselines3, or export its actor to ONNX."


@dataclass(frozen=True)
class _Tensor:
    kind: str
    key: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class StateDict:
    def __init__(self, data: bytes) -> None:
        if not data.startswith(b"PK"):
            raise InputError(f"found no file in the format of torch 1.6 or later. {_SAVE}")
        self._archive = archive = Archive(data)
        (index,) = (name for name in archive.names if name.endswith("/data.pkl"))
        self._root = index.removesuffix("data.pkl")
        order = f"{self._root}byteorder"
        self._order = ">" if order in archive.names and archive.read(order) == b"big" else "<"
        if len(program := archive.read(index)) > MAX_PICKLE:
            raise InputError(f"found a list of tensors of over {MAX_PICKLE >> 20} MB. {_SAVE}")
        found = follow(program, _known)
        entries = found.items if isinstance(found, Call) else found
        self._tensors = {str(name): _tensor(each) for name, each in entries.items()}
        self.names = list(self._tensors)

    def single(self, name: str) -> bool:
        return self._tensors[name].kind == "f4"

    def __getitem__(self, name: str) -> Array:
        tensor = self._tensors[name]
        if not all(type(n) is int for n in (tensor.offset, *tensor.shape, *tensor.strides)):
            raise ValueError(f"{name} has no shape")
        check_size(max(tensor.shape, default=0), math.prod(tensor.shape))
        stored = self._archive.read(f"{self._root}data/{tensor.key}")
        kind = np.dtype(self._order + tensor.kind)
        # numpy refuses a view that reaches outside its buffer, unless that is empty.
        if not stored:
            raise ValueError(f"{name} has no values")
        strides = [each * kind.itemsize for each in tensor.strides]
        view = np.ndarray(tensor.shape, kind, stored, tensor.offset * kind.itemsize, strides)
        return view.astype(float)


def _known(name: str) -> None:
    if name not in (_DICT, _TENSOR, *_STORAGES):
        raise InputError(
            f"its pickle names {name[:80]!r}, which is not a float32 or float64 tensor. "
            f"Nothing was run. {_SAVE}"
        )


def _tensor(value: Any) -> _Tensor:
    if not (isinstance(value, Call) and value.name == _TENSOR):
        raise InputError(f"found something other than tensors. {_SAVE}")
    (_, storage, key, *_), offset, shape, strides, *_ = value.arguments
    if not isinstance(key, str):
        raise ValueError("a name is not text")
    return _Tensor(_STORAGES[storage.text], key, offset, tuple(shape), tuple(strides))
