"""A cause of a log's misfit with its model, and the remedy, as `monitor` reports them."""

from typing import Any, NamedTuple

from .command_lines import Commands


class Advice(NamedTuple):
    """One way in which a log differs from what the model was made for."""

    cause: str
    sensors: tuple[str, ...]
    found: str
    remedy: str
    commands: tuple[tuple[str, ...], ...] = ()
    """Each one's words, after `stealthbound`. Any one of them will do."""

    def as_dict(self) -> dict[str, Any]:
        commands = [["stealthbound", *each] for each in self.commands]
        return self._asdict() | {"sensors": list(self.sensors), "commands": commands}


def conservative(commands: Commands) -> Advice:
    found = (
        "the log is quieter than the model allows for, as is usual after fit or --calibrate, "
        "which leave a margin"
    )
    remedy = "Nothing needs doing. For a keener detector, calibrate on a clean stretch"
    return Advice("conservative", (), found, remedy, (commands.calibrate,))
