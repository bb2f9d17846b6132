"""What a path that someone typed means. Inside, every path has forward slashes, on Windows too."""

import ntpath
import os
import posixpath
import re
import sys
from pathlib import PurePath, PureWindowsPath

NATIVE: type[PurePath] = type(PurePath())
_URL = re.compile(r"[A-Za-z][\w+.:-]+://")  # one letter would be a drive


def is_url(text: str) -> bool:
    return "://" in text and bool(_URL.match(text))


def without_file_scheme(text: str) -> str:
    if not text.startswith("file://"):
        return text
    path = text.removeprefix("file://")
    if NATIVE is not PureWindowsPath:
        return path
    if re.match(r"/?[A-Za-z]:", path):
        return path.removeprefix("/")
    return path if path.startswith("/") else f"//{path}"  # a share


def absolute(path: str, folder: str | None = None) -> str:
    """Make a path absolute, from `folder` or else from the working directory. Links are not resolved."""
    if NATIVE is PureWindowsPath:
        whole = ntpath.join(folder, path) if folder else ntpath.abspath(path)
        return PureWindowsPath(ntpath.normpath(whole)).as_posix().removesuffix("/")
    return posixpath.normpath(posixpath.join(folder, path)) if folder else os.path.abspath(path)  # noqa: PTH100


def is_anchored(path: str) -> bool:
    """Tell whether a path starts at a root, a drive or a share."""
    return bool(PureWindowsPath(path).anchor) if NATIVE is PureWindowsPath else path.startswith("/")


def anchored(path: str, folder: str | None) -> str:
    """Complete a path that `is_anchored`. On Windows, one without a drive is on that of `folder`."""
    return absolute(path, folder) if NATIVE is PureWindowsPath else path


def looks_like_windows(path: str) -> bool:
    """Tell whether a path of Windows is met on another system, which needs a message of its own."""
    return NATIVE is not PureWindowsPath and bool(re.match(r"[A-Za-z]:[/\\]|\\\\", path))


def for_the_system(path: str) -> str:
    """Spell a path for the system, so that under a locale that is not UTF-8 it still means the same bytes."""
    if _SYSTEM_ENCODING == "utf-8" or path.isascii():
        return path
    try:
        os.fsencode(path)
    except UnicodeEncodeError:
        return os.fsdecode(path.encode(errors="surrogateescape"))
    return path


_SYSTEM_ENCODING = sys.getfilesystemencoding()
