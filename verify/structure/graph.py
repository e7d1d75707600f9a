"""Structural left-invertibility: what the loop's graph implies for almost all its numbers.

An attack on k channels can be told from no attack, generically, exactly when k paths with no vertex
in common lead from those channels to the sensors. The observer and the controller act on the
readings alone, so they neither add such paths nor remove any.
"""

from collections.abc import Collection

import numpy as np

from ...models import Model


class LoopGraph:
    """A vertex for each input, state and output, and an edge for each non-zero of A, B, C and D."""

    def __init__(self, model: Model) -> None:
        import networkx as nx

        self._model = model
        A, B = model.A != 0, model.B != 0
        if "A_continuous" in model.typed and model.declared is None:
            # Sampling joins whatever a path joins. The sampled numbers may have underflowed.
            flow, push = (np.array(model.typed[f"{key}_continuous"]) != 0 for key in "AB")
            paths = nx.from_numpy_array(flow, create_using=nx.DiGraph)
            A = np.eye(len(A), dtype=bool)
            for i in paths:
                A[i, list(nx.descendants(paths, i))] = True
            B = A @ push[:, : len(model.inputs)]
        # A vertex is split into two ends with room for one path between them.
        self._network = network = nx.DiGraph()
        for kind, size in zip("xuy", (len(A), len(model.inputs), len(model.outputs))):
            network.add_edges_from(((kind, i, "in"), (kind, i, "out")) for i in range(size))
        for (head, tail), pattern in {"xx": A, "xu": B, "yx": model.C, "yu": model.D}.items():
            edges = np.argwhere(pattern).tolist()
            network.add_edges_from(((tail, j, "out"), (head, i, "in")) for i, j in edges)
        network.add_edges_from((("y", i, "out"), "readings") for i in range(len(model.outputs)))
        nx.set_edge_attributes(network, 1, "capacity")  # pyright: ignore[reportCallIssue, reportArgumentType]

    def linking(self, held: Collection[str]) -> int:
        """The most paths with no common vertex from these channels to the sensors."""
        import networkx as nx

        kinds = {"u": self._model.inputs, "y": self._model.outputs}
        starts = [
            (kind, i, "in")
            for kind, names in kinds.items()
            for i, name in enumerate(names)
            if name in held
        ]
        if all(kind == "y" for kind, _, _ in starts):
            return len(starts)
        self._network.add_edges_from((("attacker", start) for start in starts), capacity=1)
        try:
            return int(nx.maximum_flow_value(self._network, "attacker", "readings"))
        finally:
            self._network.remove_node("attacker")
