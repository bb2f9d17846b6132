"""A job file as the command line that it stands for."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

from iqa_dask.cli.flags import PATHS
from iqa_dask.cli.toml_file import read_toml
from iqa_dask.errors import UsageError, check_format, unknown
from iqa_dask.options.declaration import parameters_of
from iqa_dask.options.shared import ClusterOptions
from iqa_dask.storage.location import Location

FORMAT_VERSION = 1
_ALIASES = {
    "archive": "source",
    "audits": "source",
    "results": "source",
    "folder": "source",
    "sources": "source",
    "metric": "kind",
}
_FORMER_VARIABLES = {"IQA_DASK_SCHEDULER": "DASK_SCHEDULER"}  # which Dask reads as a setting of its own
_VARIABLE = re.compile(r"\$(\$?)\{(\w+)(?::-([^}]*))?\}")


def read_job(
    where: str, options: Mapping[str, Any], commands: Mapping[str, Any], encoding: str | None = None
) -> tuple[str, list[str]]:
    """Read a job file, and return the command that it names and that command's arguments."""
    file = Location.of(where, options)
    job = _keys(_expanded(read_toml(file, encoding), file), file)
    check_format(str(file), job.pop("format_version", FORMAT_VERSION), FORMAT_VERSION)
    if not str(job.get("command", "")).strip():
        raise UsageError(f'{file} names no command; add a line such as command = "score" above any [table].')
    name, *kind = str(job.pop("command")).lower().split()
    if name not in commands or name == "run":
        raise unknown(f"command in {file}:", name, [name for name in commands if name != "run"])
    if name == "train" and (kind or isinstance(job.get("model"), str)):
        job["kind"] = kind[0] if kind else job.pop("model")
    return name, _Arguments(commands[name].params, file).of(job | _cluster(job.pop("cluster", {}), job, file))


class _Arguments:
    def __init__(self, parameters: list[Any], file: Location) -> None:
        self._file = file
        self._parameters = {
            p.opts[0].lstrip("-").replace("-", "_"): p for p in parameters if p.param_type_name == "option"
        }
        self._positional = {_ALIASES.get(p.name, p.name): p for p in parameters if p.param_type_name == "argument"}

    def of(self, job: dict[str, Any]) -> list[str]:
        """Turn a job's keys into flags, followed by the positional arguments."""
        job.pop("cluster", None)
        known = self._positional | self._parameters
        spellings = {p.name: key for key, p in known.items()} | {a: key for a, key in _ALIASES.items() if key in known}
        given: dict[str, Any] = {}
        for written, value in job.items():
            key = written if written in known else spellings.get(written)
            if key is None:
                raise unknown(f"key in {self._file}:", written, [*known, "cluster"])
            if key in given:
                raise UsageError(f"{self._file} gives {key} twice; keep one.")
            given[key] = value
        if absent := [key for key, parameter in known.items() if parameter.required and key not in given]:
            raise UsageError(f"{self._file} has no '{absent[0]}'; add it above any [table].")
        flags = [word for key in given if key in self._parameters for word in self._flag(key, given[key])]
        positional = {key: parameter for key, parameter in self._positional.items() if key in given}
        values = [text for key, p in positional.items() for text in self._texts(key, p, given[key], p.nargs != 1)]
        return [*flags, "--", *values]

    def _flag(self, key: str, value: Any) -> list[str]:
        parameter = self._parameters[key]
        flag = parameter.opts[0]
        if parameter.is_flag:
            if not isinstance(value, bool) and str(value).lower() not in ("true", "false"):
                raise UsageError(f"In {self._file}, {key} must be true or false.")
            return [flag] if str(value).lower() == "true" else []
        if parameter.nargs > 1:
            return [flag, *self._texts(key, parameter, value, several=True)]
        return [f"{flag}={text}" for text in self._texts(key, parameter, value, parameter.multiple)]

    def _texts(self, key: str, parameter: Any, value: Any, several: bool) -> list[str]:
        """Write one key's value as the texts that its flag takes, with paths resolved."""
        takes_pairs = "=" in (parameter.metavar or "")
        if isinstance(value, dict) and takes_pairs:
            value = list(_pairs(value, as_json=parameter.metavar == "KEY=VALUE"))
        items = value if isinstance(value, list) and several else [value]
        if any(isinstance(item, list | dict | bool) for item in items):
            raise UsageError(f"In {self._file}, {key} must be {'a list of values' if several else 'one value'}.")
        texts = [f"{item:.17g}" if isinstance(item, float) else str(item) for item in items]
        if parameter.metavar == "METRIC=FILE":
            return [
                name + equals + self._resolved(path) for name, equals, path in (text.partition("=") for text in texts)
            ]
        return list(map(self._resolved, texts)) if parameter.metavar in PATHS else texts

    def _resolved(self, path: str) -> str:
        """Resolve a path against the job file's folder."""
        if re.search(r"[\x00-\x1f]", path):
            raise UsageError(
                f"A path in {self._file} has a backslash that TOML reads as an escape; use / or single quotes."
            )
        path = path.strip()
        return (
            path
            if path in ("", "-") or path.startswith("~")
            else self._file.parent.resolve(path.replace("\\", "/")).url
        )


def _expanded(value: Any, file: Location) -> Any:
    """Replace `${NAME}` and `${NAME:-default}` from the environment, in every text."""

    def replaced(found: re.Match[str]) -> str:
        escaped, name, default = found.groups()
        if escaped:
            return found[0][1:]
        value = os.environ.get(name) or os.environ.get(_FORMER_VARIABLES.get(name, name))
        if not value and default is None:
            raise UsageError(f"{file} uses ${{{name}}}, which is not set; export it, or write ${{{name}:-default}}.")
        return value or default

    if isinstance(value, dict):
        return {key: _expanded(item, file) for key, item in value.items()}
    if isinstance(value, list):
        return [_expanded(item, file) for item in value]
    return _VARIABLE.sub(replaced, value) if isinstance(value, str) else value


def _keys(table: Mapping[str, Any], file: Location) -> dict[str, Any]:
    """Spell a table's keys as keywords, whatever their case and hyphens."""
    plain = {key.strip().lower().lstrip("-").replace("-", "_"): value for key, value in table.items()}
    if len(plain) < len(table):
        raise UsageError(f"{file} gives one key in two spellings; keep one.")
    return plain


def _cluster(table: Any, job: Mapping[str, Any], file: Location) -> dict[str, Any]:
    """Check the [cluster] table, and return its keys as if they stood above it."""
    if not isinstance(table, dict):
        raise UsageError(f"In {file}, cluster must be a [cluster] table, with keys such as workers or scheduler.")
    table = _keys(table, file)
    known = [parameter.name for parameter in parameters_of(ClusterOptions) if parameter.option.has_flag]
    for key in table:
        if key not in known:
            raise UsageError(f"{unknown(f'key in [cluster] of {file}:', key, known)} Other keys go above the table.")
        if key in job:
            raise UsageError(f"{file} gives {key} twice; keep one.")
    return {**table, **({"slurm": {"cores": 1}} if table.get("slurm") in ({}, True) else {})}


def _pairs(table: Mapping[str, Any], as_json: bool, prefix: str = "") -> Iterator[str]:
    """Flatten a table into KEY=VALUE texts."""
    for key, value in table.items():
        if as_json:
            yield f"{key}={json.dumps(value, default=str)}"
        elif isinstance(value, dict):
            yield from _pairs(value, as_json, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}={value}"
