"""The quality of a real photograph, as people rate it when they see it whole.

It has two models: a head on a pretrained network, and hand-made features for where the network cannot be had.
"""

from dataclasses import dataclass, replace
from typing import Any

from iqa_dask.arrays import Array, Shape
from iqa_dask.errors import UsageError
from iqa_dask.metrics.base import Info, Metric, Parts, Score, TrainedMetric
from iqa_dask.metrics.embedding import Embedding
from iqa_dask.metrics.photo import handmade, pretrained
from iqa_dask.metrics.photo.softness import capped_by_sharpness
from iqa_dask.metrics.picture import Picture, detail_factor
from iqa_dask.metrics.sharpness import Sharpness, detail_parts
from iqa_dask.metrics.viewing import VIEW, near_view, view_factor
from iqa_dask.models.file import Model, shipped
from iqa_dask.models.head import is_head

_LOW_RESOLUTION = 400 * 400


@dataclass(frozen=True)
class Photo(TrainedMetric):
    network: bool | None = None

    about = Info(
        "photo",
        "Predicted opinion of a real photograph, at the viewing size",
        "",
        range=(0, 100),
        cost=25,
        smallest=16,
        version=2,
        needs_reference=False,
        view=VIEW,
        note_column="photo_causes",
        note_is_cause=True,
        label_column="photo_kind",
    )

    def __post_init__(self) -> None:
        if not self.model:
            return
        (pretrained if self.needs_backbone else handmade).check_model(self.model)
        if self.network not in (None, self.needs_backbone):
            trained = "with" if self.needs_backbone else "without"
            raise UsageError(f"This photo model was trained {trained} the network; leave out photo.network.")

    @property
    def needs_backbone(self) -> bool:
        return is_head(self.model) if self.model else self.network is not False

    def without_backbone(self) -> "Photo | None":
        return Photo(network=False) if self.model is None and self.network is None else None

    @property
    def info(self) -> Info:
        return self.about if self.needs_backbone else _HANDMADE

    @property
    def trained(self) -> Model:
        return self.model or shipped("photo", "photo_head" if self.needs_backbone else "photo")

    @property
    def changed_options(self) -> dict[str, Any]:
        """Leave `network` out of the key, since the model's hash tells the two apart."""
        return {}

    @property
    def attributes(self) -> dict[str, Any]:
        about = super().attributes | {"options": {"network": self.needs_backbone}}
        if not self.needs_backbone:
            return about | {"model": "hand-made features"}
        judges = {self.info.label_column: pretrained.PHOTOGRAPH}
        return about | {"model": "dinov2-small", "judges": judges, "low_resolution": _LOW_RESOLUTION}

    @property
    def poor_below(self) -> float:
        return float(self.trained.arrays["poor_below"])

    @property
    def by_products(self) -> tuple[Metric, ...]:
        return (Sharpness(), Embedding()) if self.needs_backbone else (Sharpness(),)

    def halo(self, shape: Shape) -> int:
        return max(view_factor(shape, self._view), detail_factor(shape))

    def measure(self, reference: Picture, distorted: Picture, context: None) -> Parts:
        return distorted.derive(near_view, self._view), *detail_parts(distorted)

    def pool(self, *parts: Any) -> Score:
        small, *detail = parts
        judged = pretrained.judged if self.needs_backbone else handmade.judged
        return capped_by_sharpness(judged(self.trained, small), self.poor_below, *detail)

    def features(self, image: Picture) -> Array:
        """Compute what `train` fits a model to."""
        self.check(image.shape)
        features = pretrained.features if self.needs_backbone else handmade.features
        return features(near_view(image, self._view))

    @property
    def _view(self) -> int:
        assert self.info.view
        return self.info.view


_HANDMADE = replace(Photo.about, view=handmade.VIEW)
