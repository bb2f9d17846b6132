"""`python -m tests.metrics.transformers_tokens` records what transformers' DINOv2-small gives. It needs PyTorch."""

import json
from pathlib import Path

import numpy as np

from iqa_dask.models.backbone.network import TAPS
from iqa_dask.models.backbone.weights import REPOSITORY, REVISION
from tests.support.cases import image

RECORD = Path(__file__).with_suffix(".json")
SHAPES = ((280, 280), (154, 504))


def pixels_of(shape):
    return image("astronaut")[: shape[0], : shape[1]]


def sample_of(tokens):
    """Some channels of the class token, and of patches from the first to the last."""
    return tokens[np.linspace(0, len(tokens) - 1, 5).astype(int), ::50]


if __name__ == "__main__":
    import torch
    import transformers

    model, recorded = transformers.AutoModel.from_pretrained(REPOSITORY, revision=REVISION), []
    for shape in SHAPES:
        normalised = (pixels_of(shape) / 255 - (0.485, 0.456, 0.406)) / (0.229, 0.224, 0.225)
        states = model(torch.tensor(normalised).float().permute(2, 0, 1)[None], output_hidden_states=True).hidden_states
        taps = [torch.nn.functional.layer_norm(states[tap][0], (384,), eps=1e-6).detach().double() for tap in TAPS]
        recorded.append([sample_of(tokens.numpy()).round(5).tolist() for tokens in taps])
    RECORD.write_text(json.dumps({"transformers": transformers.__version__, "tokens": recorded}) + "\n")
