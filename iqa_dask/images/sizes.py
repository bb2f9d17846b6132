"""Whether a reference and its copy can be compared, and `--resize`."""

from dataclasses import dataclass

from iqa_dask.arrays import Shape
from iqa_dask.errors import RowError
from iqa_dask.images.decode import Rules
from iqa_dask.kernels.resample import resized
from iqa_dask.metrics.picture import Picture


@dataclass(frozen=True)
class Fit:
    """What makes a reference comparable with its copy, and what the row then notes and depends on."""

    shape: Shape | None = None  # to scale it to
    notes: tuple[str, ...] = ()
    depends: tuple[str, ...] = ()

    def applied(self, reference: Picture) -> Picture:
        return reference if self.shape is None else reference.derive(scaled, self.shape)


def fitting(reference: Shape, copy: Shape, rules: Rules) -> Fit:
    """Decide how a reference is made comparable with its copy, or raise if it cannot be."""
    if reference == copy:
        return Fit()
    sizes = f"The image is {copy[1]} x {copy[0]} but its reference is {reference[1]} x {reference[0]}"
    if not _are_in_proportion(reference, copy):
        if _are_in_proportion(reference, copy[::-1]):
            cure = "keep the EXIF orientation, or turn the pixels"
            raise RowError("mismatched", f"{sizes}, as when a copy has lost its rotation; {cure}.")
        raise RowError("mismatched", f"{sizes}, a different shape; pair it with a reference that is cropped alike.")
    if rules.resize != "reference":
        raise RowError("mismatched", f"{sizes}; use --resize reference to compare them.", rules.condition("resize"))
    return Fit(copy, ("resized with Lanczos",), (rules.condition("resize"),))


def _are_in_proportion(one: Shape, other: Shape) -> bool:
    """Tell whether two shapes are alike.

    Renditions round each side, up or down, so the smaller picture may be a pixel off.
    """
    return abs(one[0] * other[1] - one[1] * other[0]) <= max(*one, *other)


def scaled(picture: Picture, shape: Shape) -> Picture:
    smaller = Picture(resized(picture.pixels, shape))
    smaller.alpha = None if picture.alpha is None else resized(picture.alpha, shape)
    return smaller
