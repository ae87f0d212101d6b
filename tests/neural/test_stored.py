"""A system that a release calibrated opens and gives the same words. Never write it again."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxnorm

torch = pytest.importorskip("torch", reason="needs the extra `neural`")

STORED = Path(__file__).parents[1] / "stored"


class Fixed(torch.nn.Module):
    """Its weights follow a formula, so they are the same in every version of PyTorch."""

    def __init__(self):
        super().__init__()
        self.front, self.head = torch.nn.Conv1d(1, 6, 160, 160), torch.nn.Linear(6, 4)
        for weights in self.parameters():
            values = np.sin(np.arange(weights.numel()) ** 2).round(2).reshape(weights.shape)
            weights.data = torch.tensor(values, dtype=torch.float32)

    def forward(self, waveform):
        return 5 * self.head(self.front(waveform[:, None]).mT)


def fixed_model():
    return jaxnorm.CtcModel(Fixed(), "front", tokens="_|AB", rate=8000, channels_first=True)


@pytest.mark.slow
def test_a_neural_system_of_format_2():
    expected = json.loads((STORED / "format-2/neural.json").read_text())
    system, audio = STORED / "format-2/neural.safetensors", STORED / "format-1/synthetic.flac"
    [found] = jaxnorm.transcribe(system, audio, model=fixed_model(), epochs=0)
    assert (found.adaptation, found.text) == ("adapted in closed form", expected["text"])
    confidences = [word.confidence for word in found.words]
    np.testing.assert_allclose(confidences, expected["confidences"], atol=1e-3)
