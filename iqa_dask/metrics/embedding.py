"""What a picture shows, as a vector of unit length: the class token of DINOv2-small's last block.

Oquab et al., "DINOv2: learning robust visual features without supervision", 2023.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from iqa_dask.arrays import Shape
from iqa_dask.metrics.base import Info, Metric, Parts, Score
from iqa_dask.metrics.picture import Picture
from iqa_dask.metrics.viewing import VIEW, backbone_pass, near_view, view_factor
from iqa_dask.models.backbone.network import BACKBONE, WIDTH


@dataclass(frozen=True)
class Embedding(Metric):
    about = Info(
        "embedding",
        "What the picture shows, as a vector of unit length",
        "",
        range=(-1, 1),
        cost=1,  # beside `photo`, whose pass it shares
        smallest=16,
        needs_reference=False,
        view=VIEW,
        size=WIDTH,
        is_half_precision=True,
    )

    @property
    def needs_backbone(self) -> bool:
        return True

    def halo(self, shape: Shape) -> int:
        return view_factor(shape, VIEW)

    def measure(self, reference: Picture, distorted: Picture, context: None) -> Parts:
        return (distorted.derive(near_view, VIEW),)

    def pool(self, *parts: Any) -> Score:
        (small,) = parts
        _, tokens = small.derive(backbone_pass)
        vector = BACKBONE.output_of(tokens[-1][0])
        # Rounded here, so that every way of getting it gives what is stored.
        return Score(0.0, vector=(vector / np.linalg.norm(vector)).astype(np.float16).astype(np.float32))
