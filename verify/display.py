"""How results show at a prompt and in a notebook."""

from importlib import import_module
from typing import Any


class Displayed:
    """Gives a result its headline, a one-line `repr`, and HTML with a plot for a notebook."""

    def __init_subclass__(cls) -> None:
        # @dataclass keeps a __repr__ only if it is the class's own. Its default prints the proof.
        cls.__repr__ = Displayed.__repr__

    @property
    def headline(self) -> str:
        """The first line that the command prints."""
        return _report("summary").headline(self)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.headline}>"

    def _repr_html_(self) -> str:
        return _report("html").fragment(self)


def _report(module: str) -> Any:
    """The one place where `verify` reaches up to `report`: a notebook asks the result itself how it
    looks. It runs only when a result is shown, so no answer depends on it."""
    return import_module(f"..report.{module}", __package__)
