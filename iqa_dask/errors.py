"""Errors whose message is one sentence for the user: the cause, then the cure."""

import errno
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

_NO_MEMORY = re.compile(
    r"(?i)bad_alloc|(out of|insufficient|not enough) memory|(cannot|unable to|failed to|could not) allocate"
    r"|alloc(ation)?( of size \d+)? (failed|error)|can't start new thread|failed to launch worker thread"
)

ONCE = "once"
"""A condition that never holds, so a verdict that depends on it lasts one run."""


class IqaError(Exception):
    """The base of every error that iqa-dask raises on purpose."""

    exit_code = 1


class UsageError(IqaError, ValueError):
    """Wrong usage or unusable input, found before work began."""

    exit_code = 2


class UnfinishedError(IqaError):
    """The job stopped early. Finished work is kept, and the same call resumes."""


class Stopped(BaseException):
    """The command line got a signal. Not a KeyboardInterrupt, which libraries on the way up would answer themselves."""


class RowError(UsageError):
    """One image cannot be scored. In a job this becomes its row's status and reason.

    `depends` names the setting that would change the verdict, such as `resize=none`.
    """

    def __init__(self, status: str, reason: str, depends: str = "") -> None:
        super().__init__(status, reason, depends)
        self.status, self.reason, self.depends = status, reason, depends

    def __str__(self) -> str:
        return self.reason


def is_out_of_memory(error: BaseException) -> bool:
    """Tell whether an error is a lack of memory, which C libraries each report in their own words."""
    return isinstance(error, MemoryError) or bool(_NO_MEMORY.search(str(error)))


class CorruptError(Exception):
    """Bytes that do not parse. Whoever knows whose bytes they are says what follows from that."""


@contextmanager
def parsing() -> Iterator[None]:
    """Turn what a library raises into `CorruptError`, but only where the bytes are to blame."""
    try:
        yield
    except (IqaError, ImportError):
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise MemoryError(str(error)) from error
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL, errno.ENOENT):
            raise UnfinishedError(f"A read failed ({error.strerror}); check the disk, and run again.") from error
        raise CorruptError(type(error).__name__) from error


def unknown(what: str, name: str, known: Iterable[str]) -> UsageError:
    """Make the error for a name that is not among `known`, with the nearest one suggested."""
    choices = list(known)
    if near := get_close_matches(name.lower(), choices, n=1):
        return UsageError(f"Unknown {what} '{name}'; did you mean '{near[0]}'?")
    cure = f"choose from {', '.join(choices)}" if choices else "there are none to choose from"
    return UsageError(f"Unknown {what} '{name}'; {cure}.")


def check_format(what: str, found: object, supported: int) -> None:
    """Refuse a stored format that this release does not know."""
    if not isinstance(found, int) or found < 1:
        raise UsageError(f"{what} has no valid format version, so it is damaged or not made by iqa-dask.")
    if found > supported:
        raise UsageError(
            f"{what} has format version {found}, newer than this release reads ({supported}); upgrade iqa-dask."
        )
