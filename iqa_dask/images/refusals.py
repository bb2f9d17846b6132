"""The errors by which a reader says that a file cannot be decoded."""

from iqa_dask.errors import RowError

MAY_BE_DAMAGED = "The file may be damaged"


def damaged(cause: str) -> RowError:
    """Make the error for lost data, and for that alone: people delete what is called damaged."""
    return RowError("damaged", f"The file is damaged ({cause.rstrip('.')}); restore it from a backup.")


def doubtful(depends: str) -> RowError:
    """Make the error for a picture that decodes whole, and of which only a person can tell whether it is right."""
    cause = "it has more data than its picture takes, as after a loss"
    cure = "look at it, and restore it from a backup or accept it in an audit"
    return RowError("damaged", f"{MAY_BE_DAMAGED} ({cause}); {cure}.", depends)


def zeroed() -> RowError:
    return damaged("part of it is overwritten with zeros")


def unsupported(what: str) -> RowError:
    return RowError("unsupported", f"The file is {what}; convert it to a supported format, such as PNG.")
