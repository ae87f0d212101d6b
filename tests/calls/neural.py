"""Valid calls of the losses that adapt a neural recognizer."""

from tests.calls.models import WEIGHTS, normal
from tests.calls.table import Call

LOGITS = {"logits": 3 * normal(len(WEIGHTS), 5), "mask": WEIGHTS, "temperature": 2.0}

CALLS = {
    "suta_loss": Call(
        LOGITS | {"blank": 1, "entropy_share": 0.4},
        refused=(("temperature", 0.0), ("entropy_share", 1.5), ("blank", 5)),
    ),
    "teacher_loss": Call(
        LOGITS | {"teacher": 3 * normal(len(WEIGHTS), 5)}, refused=(("temperature", 0.0),)
    ),
}
EXEMPT = {"refine_layer": "it takes a function; see tests/transforms/test_layer.py"}
