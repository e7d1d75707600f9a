"""What every reader returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..linalg import Array
from ..network import Network


@dataclass(frozen=True, eq=False)
class Training:
    """What a file shows of the environment that its network was trained in."""

    observations: tuple[Array, Array] | None = None
    actions: tuple[Array, Array] | None = None
    """The low and the high ends of each space."""
    normalised: str = ""
    """The sign, if there is one, that observations were normalised outside the network."""
    unapplied: tuple[str, ...] = ()
    """Variables beside the weights whose names suggest a scaling."""
    record: Mapping[str, Any] | None = None
    """What `make_env` wrote of its scaling."""


@dataclass(frozen=True, eq=False)
class Imported:
    """A network, and how it was read.

    Attributes
    ----------
    network : Network
    source, format : str
        Where it came from, and `onnx`, `stable-baselines3`, `mat`, `run`, or `arrays`.
    metadata : mapping
        The file's own key-value pairs.
    comparison : str
        How it was compared with the original, or why not, and what was assumed or rounded.
    training : Training
        What the file shows of the environment that it was trained in.
    scaling : str
        Once it is fitted to a model: the scaling that was folded into it, or that none was.

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.network import Layer, Network
    >>> from stealthbound.models.policies import read_controller
    >>> gain = Network([Layer.of([[-16.0, -5.7]])])
    >>> read_controller(gain, load_model("ttc")).format
    'arrays'
    """

    network: Network
    source: str
    format: str
    metadata: Mapping[str, str]
    comparison: str
    training: Training = field(default_factory=Training)
    scaling: str = ""
