"""What a pickle describes, without unpickling it.

The opcodes are followed as data. A name stays a name and a call stays a record of its arguments:
nothing is imported or called.
"""

import math
import pickletools
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError

MAX_OPCODES = 2**20
_LITERAL = re.compile(
    r"(BIN)?(INT[12]?|FLOAT)|LONG[14]?|(SHORT_)?(BIN)?(UNICODE8?|STRING|BYTES8?)|BYTEARRAY8"
)
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_EMPTY = {"EMPTY_DICT": dict, "EMPTY_LIST": list, "EMPTY_SET": list}
_NUMPY = re.compile(r"numpy\._?core\.(?:multiarray|numeric)\.(_frombuffer|_reconstruct|scalar)")


@dataclass(frozen=True)
class Name:
    """A class or a function, as module.member."""

    text: str


@dataclass(eq=False, repr=False)
class Call:
    """An object: what would make it, and what would then be put into it."""

    maker: Any
    arguments: tuple[Any, ...]
    state: Any = None
    items: dict[Any, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        # Before protocol 2, every instance is made by this one function.
        if self.maker in (Name("copy_reg._reconstructor"), Name("copyreg._reconstructor")):
            return self.arguments[0].text if isinstance(self.arguments[0], Name) else ""
        return self.maker.text if isinstance(self.maker, Name) else ""


def follow(program: bytes, vet: Callable[[str], None] = lambda _: None) -> Any:
    """Plain values, with `Name` and `Call` for the rest. `vet` sees each name, and may refuse."""
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[Any, Any] = {}

    def take(start: int) -> tuple[Any, ...]:
        taken, stack[start:] = tuple(stack[start:]), []
        return taken

    def named(module: Any, member: Any) -> Name:
        if not (isinstance(module, str) and isinstance(member, str)):
            raise ValueError("a name is not text")
        vet(text := f"{module[:200]}.{member[:200]}")
        return Name(text)

    for count, (opcode, argument, _) in enumerate(pickletools.genops(program)):
        if count > MAX_OPCODES:
            raise InputError("found a pickle too long for a policy. Check that it is the file.")
        match name := opcode.name:
            case "PROTO" | "FRAME" | "STOP" | "READONLY_BUFFER":
                pass
            case "BINPERSID":
                pass  # The description of what is stored elsewhere stands for it.
            case _ if name in _CONSTANTS:
                stack.append(_CONSTANTS[name])
            case _ if name in _EMPTY:
                stack.append(_EMPTY[name]())
            case _ if _LITERAL.fullmatch(name):
                stack.append(argument)
            case "MARK":
                marks.append(len(stack))
            case "POP" if marks and marks[-1] == len(stack):
                marks.pop()
            case "POP" | "POP_MARK":
                take(-1 if name == "POP" else marks.pop())
            case "TUPLE1" | "TUPLE2" | "TUPLE3":
                stack.append(take(-int(name[-1])))
            case "TUPLE" | "FROZENSET":
                stack.append(take(marks.pop()))
            case "LIST":
                stack.append(list(take(marks.pop())))
            case "DICT":
                stack.append(_entries(take(marks.pop())))
            case "APPEND" | "APPENDS" | "ADDITEMS":
                items = take(-1 if name == "APPEND" else marks.pop())
                if not isinstance(stack[-1], Call):
                    stack[-1].extend(items)
            case "SETITEM" | "SETITEMS":
                entries = _entries(take(-2 if name == "SETITEM" else marks.pop()))
                (stack[-1].items if isinstance(stack[-1], Call) else stack[-1]).update(entries)
            case "PUT" | "BINPUT" | "LONG_BINPUT" | "MEMOIZE":
                memo[len(memo) if name == "MEMOIZE" else argument] = stack[-1]
            case "GET" | "BINGET" | "LONG_BINGET":
                stack.append(memo[argument])
            case "GLOBAL":
                stack.append(named(*str(argument).split(" ", 1)))
            case "STACK_GLOBAL":
                stack.append(named(*take(-2)))
            case "REDUCE" | "NEWOBJ" | "NEWOBJ_EX":
                stack.append(Call(*take(-3 if name == "NEWOBJ_EX" else -2)[:2]))
            case "BUILD":
                state = stack.pop()
                stack[-1].state = state
            case _:
                raise ValueError(f"it has the pickle opcode {name}")
    (result,) = stack
    return result


def _entries(items: tuple[Any, ...]) -> dict[Any, Any]:
    # Only text is looked up, and hashing nested tuples can take without end.
    return {k if isinstance(k, str) else id(k): v for k, v in zip(items[::2], items[1::2])}


def attributes(value: Any) -> dict[str, Any]:
    """An instance's attributes."""
    if not (isinstance(value, Call) and isinstance(value.state, dict)):
        raise ValueError("an object has no attributes")
    return value.state


def numbers(value: Any) -> Any:
    """A number, or a numpy array or scalar of any version, as an array of its own type."""
    if isinstance(value, int | float):
        return np.array(value)
    if not (isinstance(value, Call) and (found := _NUMPY.fullmatch(value.name))):
        raise ValueError("found no array of numbers")
    axes = None
    if found[1] == "scalar":
        (kind, data), shape, order = value.arguments, (), "C"
    elif found[1] == "_reconstruct":
        shape, kind, fortran, data = value.state[-4:]
        order = "F" if fortran else "C"
    else:
        data, kind, shape, order, *rest = value.arguments
        axes = rest[0] if rest else None
    flat = np.frombuffer(_bytes(data), _dtype(kind))
    if not all(type(size) is int for size in shape) or flat.size != math.prod(shape):
        raise ValueError("an array does not have its stated size")
    array = flat.reshape(shape, order="F" if order == "F" else "C")
    return array.transpose(axes) if order == "K" and axes is not None else array


def _dtype(kind: Any) -> np.dtype[Any]:
    if isinstance(kind, Call) and kind.name == "numpy.dtype":
        code, order = kind.arguments[0], kind.state[1]
        if (
            order in ("<", ">", "|")
            and isinstance(code, str)
            and re.fullmatch("[biuf][1248]", code)
        ):
            return np.dtype(order + code)
    raise ValueError("an array does not hold plain numbers")


def _bytes(data: Any) -> bytes:
    """Before protocol 3, bytes are written as text."""
    if isinstance(data, Call) and data.name == "_codecs.encode":
        data = data.arguments[0]
    if not isinstance(data, str | bytes | bytearray):
        raise ValueError("an array has no bytes")
    return data.encode("latin-1") if isinstance(data, str) else bytes(data)
