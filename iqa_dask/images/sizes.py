"""Whether a reference and its copy can be compared."""

from iqa_dask.arrays import Shape
from iqa_dask.errors import RowError
from iqa_dask.images.decode import Rules

RESIZED = "resized with Lanczos"


def check_sizes(reference: Shape, copy: Shape, rules: Rules) -> None:
    if reference == copy:
        return
    sizes = f"The image is {copy[1]} x {copy[0]} but its reference is {reference[1]} x {reference[0]}"
    # Renditions round each side, up or down, so the smaller picture may be a pixel off.
    if abs(reference[0] * copy[1] - reference[1] * copy[0]) > max(*reference, *copy):
        raise RowError("mismatched", f"{sizes}, a different shape; pair it with a reference that is cropped alike.")
    if rules.resize != "reference":
        reason = f"{sizes}; use --resize reference to compare them."
        raise RowError("mismatched", reason, rules.condition("resize"))
