"""What goes into a dossier beside the page, and the commands that check it from there."""

import os
import re
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from ..models import InputError, Model
from ..models.fileio.binary import read_bytes
from ..models.runs import TrainedRun, is_run, load_run, save_run
from ..models.runs.folder import EXPORTS, INDEX, MODEL, WEIGHTS
from ..proofs import Proof
from ..proofs.wording import fingerprint
from ..second_checker import BEYOND, VALID
from ..verify.checking.matching import Networks, other_weights, read_networks
from ..verify.engine import Budget
from .checkers import independent_checker, packed_checker, second_opinion
from .folder import Folder
from .html import Check, Command
from .quoting import command_line
from .subject import Subject

RECOVERY = "The recovery"
HONEST = "The run with no attacker"
_NETWORKS = {"controller": "scaling", "detector_policy": "detector_scaling"}
NETWORK_OPTIONS = (*_NETWORKS, *_NETWORKS.values())
_SCALINGS_BY_NAME = ("none", "env", "physical")
_LEAST_SECONDS, _MOST_SECONDS = 3.0, 20.0
"""For the second checker, on one proof."""


class Evidence(NamedTuple):
    """A proof, as the caller has it."""

    what: str
    path: Path
    statement: Proof
    data: bytes


@dataclass
class Enclosures:
    """Copies the files into the folder, and remembers what each is called there."""

    folder: Folder
    name: str
    model: str | None = None
    """The file of the loop that was proved."""
    against: str | None = None
    """What `--model` is to be given."""
    networks: dict[str, Any] = field(default_factory=dict)
    renamed: dict[str, str] = field(default_factory=dict)
    """By the caller's path."""
    notes: list[str] = field(default_factory=list)
    disputes: list[str] = field(default_factory=list)

    def add_model(self, subject: Subject, what: str = "the model") -> None:
        given, proved = subject.given_text, subject.proved_text
        if proved is not None:
            what += ", with the flags applied" * (proved != given)
            self.model = self.folder.add(f"{self.name}-model.toml", proved.encode(), what)
            self.against = self.model if subject.flags_repeat else None
        if given is not None and given != proved:
            what = "the model as it was given, before the flags"
            original = self.folder.add(f"{self.name}-original.toml", given.encode(), what)
            self.against = self.against or original
        if shown := self.model or self.against:
            self.renamed[subject.given.source] = shown

    def add_run(self, run: TrainedRun | str | Path) -> str:
        """All but its checkpoint, which only training reads."""
        name = f"{re.sub(r'[^A-Za-z0-9_]+', '-', self.name).strip('-')[:40] or 'trained'}-run"
        if isinstance(run, TrainedRun):
            return self.folder.add_folder(name, _saved(run), "the training run")
        names = (INDEX, MODEL, WEIGHTS, *EXPORTS)
        files = {each: read_bytes(Path(run, each)) for each in names if Path(run, each).is_file()}
        if any(Path(run).glob(".*.staged")):  # It is in the middle of a save.
            files = _saved(load_run(run))
        own = self.folder.add_folder(name, files, "the training run")
        self.renamed |= {str(run): own, str(Path(run, MODEL)): f"{own}/{MODEL}"}
        return own

    def add_networks(self, given: Mapping[str, Any], proof: Proof | None, at: Model | None) -> None:
        """A copy is only named in a command if it gives the weights that the proof has."""
        for key, scaling in _NETWORKS.items():
            if key not in given:
                continue
            what = key.replace("_", " ")
            sources = given.get(scaling) or []
            sources = list(sources) if isinstance(sources, list | tuple) else [sources]
            with suppress(InputError):
                if all(isinstance(each, str | Path) for each in (given[key], *sources)):
                    network = self._copied(given[key], f"the {what}'s network")
                    scalings = [
                        each
                        if each in _SCALINGS_BY_NAME
                        else self._copied(each, f"the {what}'s scaling")
                        for each in sources
                    ]
                    if proof is None or self._gives_weights(key, network, scalings, proof, at):
                        self.networks |= {key: network, scaling: scalings}
            if key not in self.networks:
                self.notes.append(
                    f"No file here gives the {what}'s network by itself, so no command compares "
                    "it. Its weights are in the proofs."
                )

    def add_proofs(self, proofs: Sequence[Evidence], valid: bool, budget: Budget) -> list[Check]:
        names = [
            self.folder.add(each.path.name, each.data, f"proof: {each.what.lower()}")
            for each in proofs
        ]
        self.renamed |= {str(each.path): name for each, name in zip(proofs, names)}
        if not proofs:
            return []
        main = self.folder.add("checker.pyz", packed_checker(), "the main checker")
        second = self.folder.add("second_checker.py", independent_checker(), "the second checker")
        checks = []
        for each, name in zip(proofs, names):
            commands = [Command("The main checker", _python(main, name))]
            if valid:
                commands.append(self._second(second, name, budget))
            if self.against or self.networks:
                line = check_command(each._replace(path=Path(name)), self.against, self.networks)
                commands.append(Command("Against the model, with stealthbound installed", line))
            checks.append(Check(each.what, name, fingerprint(each.statement.loop), commands))
        return checks

    def _second(self, checker: str, name: str, budget: Budget) -> Command:
        seconds = _LEAST_SECONDS if budget.spent else max(budget.left(), _LEAST_SECONDS)
        code, reason = second_opinion(self.folder.path / name, min(seconds, _MOST_SECONDS))
        line = _python(checker, name)
        if code == BEYOND:
            return Command(f"The second checker does not read this proof: {reason}.", None)
        if code == VALID:
            return Command("The second checker, which accepted it when this page was made", line)
        if code is None:
            late = "had not finished when this page was made, and may give up with exit code 3"
            return Command(f"The second checker, which {late}", line)
        self.disputes.append(f"the second checker does not accept {name}: {reason}")
        return Command(f"The second checker, which does NOT accept it: {reason}", line)

    def _copied(self, source: str | Path, what: str) -> str:
        if is_run(source):
            return self.add_run(source)
        path, mark, output = str(source), "", ""
        if not os.path.exists(path):
            path, mark, output = path.partition("#")
        name = self.folder.add(Path(path).name, read_bytes(Path(path)), what)
        self.renamed[path] = name
        return f"{f'./{name}' if name in _SCALINGS_BY_NAME else name}{mark}{output}"

    def _gives_weights(
        self, key: str, network: str, scalings: list[str], proof: Proof, model: Model | None
    ) -> bool:
        here = self.folder.path
        scaling = [each if each in _SCALINGS_BY_NAME else here / each for each in scalings] or None
        if key == "controller":
            copies = Networks(controller=here / network, scaling=scaling)
        else:
            copies = Networks(policy=here / network, policy_scaling=scaling)
        return not any(other_weights(proof, model, read_networks(proof, model, copies)))


def check_command(proof: Evidence, model: object, networks: Mapping[str, Any]) -> str:
    named = {"model": model} | ({} if proof.what == RECOVERY else dict(networks))
    if proof.what == HONEST and not proof.statement.loop.policy:
        named = {key: value for key, value in named.items() if not key.startswith("detector")}
    words = ["stealthbound", "check", _path(proof.path)]
    for key, value in named.items():
        for each in value if isinstance(value, list | tuple) else [value]:
            if isinstance(each, str | Path):
                words += [f"--{key.replace('_', '-')}", _path(each)]
    return command_line(words)


def _python(checker: str, proof: str) -> str:
    # With -I, no other file in the folder can take the place of a module.
    return command_line(["python3", "-I", checker, proof])


def _path(path: str | Path) -> str:
    """With forward slashes, which Windows takes too. Never one that reads as a flag."""
    text = str(path).replace(os.sep, "/")
    return f"./{text}" if text.startswith("-") else text


def _saved(run: TrainedRun) -> dict[str, bytes]:
    with tempfile.TemporaryDirectory() as folder:
        try:
            save_run(folder, run)
        except (InputError, ImportError):  # A finished run is exported, which needs an extra.
            save_run(folder, replace(run, finished=False))
        return {path.name: path.read_bytes() for path in sorted(Path(folder).iterdir())}
