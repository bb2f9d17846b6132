"""The errors by which a reader says that a file cannot be decoded."""

from iqa_dask.errors import RowError


def damaged(cause: str) -> RowError:
    """Make the error for lost data, and for that alone: people delete what is called damaged."""
    return RowError("damaged", f"The file is damaged ({cause.rstrip('.')}); restore it from a backup.")


def zeroed() -> RowError:
    return damaged("part of it is overwritten with zeros")


def unsupported(what: str) -> RowError:
    return RowError("unsupported", f"The file is {what}; convert it to a supported format, such as PNG.")
