"""The part of an ONNX graph that gives the action."""

import re
from collections.abc import Iterator
from typing import Any

from ..errors import InputError, suggest

STANDARD = ("", "ai.onnx")
_ACTION = re.compile(r"(deterministic_)?(continuous_)?actions?|action_mean|mean_actions?", re.I)


def operator(node: Any) -> str:
    return node.op_type if node.domain in STANDARD else f"{node.domain}.{node.op_type}"


def graphs(graph: Any) -> Iterator[Any]:
    """The graph, and all that are nested in it."""
    yield graph
    for node in graph.node:
        for inner in _subgraphs(node):
            yield from graphs(inner)


def _subgraphs(node: Any) -> list[Any]:
    return [g for each in node.attribute for g in ([each.g] if each.HasField("g") else each.graphs)]


def _needs(graph: Any, output: str) -> tuple[set[str], set[int]]:
    """The tensors and the nodes that the output is computed from."""
    names, nodes = {output}, set()
    for i in reversed(range(len(graph.node))):
        if names.intersection(filter(None, (node := graph.node[i]).output)):
            nodes.add(i)
            inner = [g for each in _subgraphs(node) for g in graphs(each)]
            names.update(node.input, *(n.input for g in inner for n in g.node))
            names.update(each.name for g in inner for each in g.output)
    return names, nodes


def choose_output(graph: Any, asked: str | None) -> tuple[str, str]:
    """The output that is the action, and what to tell the user of that choice."""
    names = [each.name for each in graph.output]
    if asked is not None and asked not in names:
        raise InputError(f"found no output named {asked!r}. {suggest(asked, names[:20])}")
    if not names:
        raise ValueError("it has no output")
    if len(names) == 1:
        return names[0], ""
    named = [name for name in names if _ACTION.fullmatch(name)]
    named = [name for name in named if name.lower().startswith("deterministic")] or named
    if asked is not None:
        chosen, why = asked, "as asked"
    elif len(named) == 1:
        chosen, why = named[0], "by its name"
    elif not named and _actor_critic(graph, names):
        chosen, why = names[0], "as the action of a stable-baselines3 policy"
    else:
        raise InputError(
            f"found {len(names)} output tensors ({', '.join(names[:8])}). Name the action after "
            f"the file, as in FILE#{names[0]}, or export the actor alone."
        )
    return chosen, f" Of its outputs ({', '.join(names[:8])}), {chosen} is taken, {why}."


def _actor_critic(graph: Any, names: list[str]) -> bool:
    """Whether the first two outputs are the action and the value, as such a policy returns them."""

    def heads(output: str) -> set[str]:
        found = (re.search(r"\b(action|value)_net\.weight$", n) for n in _needs(graph, output)[0])
        return {each[1] for each in found if each}

    return [heads(name) for name in names[:2]] == [{"action"}, {"value"}]


def keep_only(graph: Any, output: str) -> None:
    """Drop what this output does not need."""
    names, nodes = _needs(graph, output)
    for i in reversed(range(len(graph.node))):
        if i not in nodes:
            del graph.node[i]
    kept = ((graph.input, names), (graph.initializer, names), (graph.output, {output}))
    for entries, wanted in kept:
        for i in reversed(range(len(entries))):
            if entries[i].name not in wanted:
                del entries[i]
