"""The pattern of --match, with a bound on its time, since a regular expression can backtrack for years."""

import re
import time

import regex

from iqa_dask.errors import UsageError

_MAX_SECONDS, _SECONDS_PER_NAME = 2.0, 0.005


class Match:
    def __init__(self, pattern: str) -> None:
        try:
            groups = re.compile(pattern).groups
            self._pattern = regex.compile(pattern)
        except (re.error, regex.error, RecursionError, OverflowError) as error:
            raise UsageError(f"--match '{pattern}' is not a regular expression ({error}); try '(.+)_q\\d+'.") from None
        if not groups:
            raise UsageError(f"--match '{pattern}' needs a group around the reference's name, as in '(.+)_q\\d+'.")
        self._seconds_left = _MAX_SECONDS

    @property
    def names(self) -> dict[str, int]:
        """Map its named groups to their numbers."""
        return dict(self._pattern.groupindex)

    def reference_stem(self, name: str) -> str | None:
        return self.group(name, 1)

    def group(self, name: str, group: int | str) -> str | None:
        """Search a name, and return one group.

        Each name earns a little time, so that a pattern which is slow on all of them is stopped too.
        """
        allowed, started = min(self._seconds_left + _SECONDS_PER_NAME, _MAX_SECONDS), time.thread_time()
        try:
            found = self._pattern.search(name, timeout=max(allowed, _SECONDS_PER_NAME))
        except TimeoutError:
            raise UsageError(
                f"--match '{self._pattern.pattern}' backtracks on '{name[-80:]}' for longer than the limit of "
                f"{_MAX_SECONDS:g} seconds; remove repeats within repeats, such as (.+)+."
            ) from None
        self._seconds_left = allowed - (time.thread_time() - started)
        return found[group] if found else None
