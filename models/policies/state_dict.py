"""The tensors in a file that `torch.save` wrote, without torch and without unpickling.

The pickle's opcodes are followed as data. A name in it stays a string: nothing is imported or
called, and only dicts, tuples, plain values and descriptions of tensors can be built.
"""

import math
import pickletools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..linalg import Array
from .archive import Archive
from .circuit import check_size

MAX_PICKLE = 2**20
_DICT, _TENSOR = "collections.OrderedDict", "torch._utils._rebuild_tensor_v2"
_STORAGES = {"torch.FloatStorage": "f4", "torch.DoubleStorage": "f8", "torch.LongStorage": "i8"}
_LITERALS = {"BINUNICODE", "SHORT_BINUNICODE", "BININT", "BININT1", "BININT2", "LONG1", "BINFLOAT"}
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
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
        self._tensors = _follow(program)
        if not all(isinstance(each, _Tensor) for each in self._tensors.values()):
            raise InputError(f"found something other than tensors. {_SAVE}")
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


def _follow(program: bytes) -> dict[str, Any]:
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[Any, Any] = {}

    def take(start: int) -> tuple[Any, ...]:
        taken, stack[start:] = tuple(stack[start:]), []
        return taken

    for opcode, argument, _ in pickletools.genops(program):
        match name := opcode.name:
            case "PROTO" | "FRAME" | "STOP":
                pass
            case _ if name in _LITERALS:
                stack.append(argument)
            case _ if name in _CONSTANTS:
                stack.append(_CONSTANTS[name])
            case "EMPTY_DICT":
                stack.append({})
            case "MARK":
                marks.append(len(stack))
            case "TUPLE" | "TUPLE1" | "TUPLE2" | "TUPLE3":
                stack.append(take(marks.pop() if name == "TUPLE" else -int(name[-1])))
            case "SETITEM" | "SETITEMS":
                items = take(marks.pop() if name == "SETITEMS" else -2)
                if not all(isinstance(key, str) for key in items[::2]):
                    raise ValueError("a key is not text")
                stack[-1].update(zip(items[::2], items[1::2]))
            case "BINPUT" | "LONG_BINPUT" | "MEMOIZE":
                memo[len(memo) if name == "MEMOIZE" else argument] = stack[-1]
            case "BINGET" | "LONG_BINGET":
                stack.append(memo[argument])
            case "GLOBAL":
                stack.append(_known(*str(argument).split(" ", 1)))
            case "STACK_GLOBAL":
                stack.append(_known(*take(-2)))
            case "BINPERSID":
                pass  # The storage's description stands for the storage.
            case "BUILD":
                stack.pop()  # The modules' version numbers.
            case "REDUCE":
                stack.append(_described(*take(-2)))
            case _:
                raise InputError(f"found the pickle opcode {name}, which no tensor needs. {_SAVE}")
    (result,) = stack
    return result


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError("a name is not text")
    return value


def _known(module: Any, member: Any) -> str:
    if (name := f"{_text(module)}.{_text(member)}") not in (_DICT, _TENSOR, *_STORAGES):
        raise InputError(
            f"its pickle names {name[:80]!r}, which is not a float32 or float64 tensor. "
            f"Nothing was run. {_SAVE}"
        )
    return name


def _described(function: Any, arguments: Any) -> Any:
    if function == _DICT and not arguments:
        return {}
    if function != _TENSOR:
        raise ValueError("it builds something other than a tensor")
    (_, storage, key, *_), offset, shape, strides, *_ = arguments
    return _Tensor(_STORAGES[_text(storage)], _text(key), offset, tuple(shape), tuple(strides))
