"""Prove that a network keeps a cart on its track, and break one that brakes too weakly."""

from stealthbound.models import model_from_dict
from stealthbound.models.network import Layer, Network
from stealthbound.report import write_report
from stealthbound.verify import audit

cart = model_from_dict(
    {
        "format": 1,
        "name": "cart",
        "horizon": 6,
        "plant": {
            "time": "discrete",
            "states": ["position", "speed"],
            "inputs": ["force"],
            "A": [[1, 1], [0, 1]],
            "B": [[0.5], [1]],
            "C": [[1, 0], [0, 1]],
        },
        "controller": {"K": [[0.4, 1]]},
        "observer": {"L": [[1, 1], [0, 1]]},
        "detector": {"kind": "none"},
        "attack": {"force": [-0.05, 0.05]},
        "limits": {"force": [-1, 1]},
        "initial": {"position": [1, 2], "speed": [1.5, 2.5]},
        "safe": {"position": [-6, 6]},
    }
)

# For a policy of your own, give its file: controller="policy.onnx".
# If it was trained on scaled values, say how: scaling="env", or scaling="vecnormalize.pkl".
hidden = Layer.of([[0.4, 1], [-0.5, -1.1]], bias=[0.1, 0.1], low=0)  # ReLU
for name, gain in (("firm", 1.0), ("weak", 0.1)):
    policy = Network([hidden, Layer.of([[-gain, 0.9 * gain]])])
    result = audit(cart, controller=policy, noise="none")
    print(f"{name}: {result.verdict}, see {write_report(result).path}")
