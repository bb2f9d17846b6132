"""The reference of commands, flags and functions, written from their declarations."""

import inspect
from collections import defaultdict

import iqa_dask
from iqa_dask.cli.commands import parser
from iqa_dask.text import listed

_HEADING = """# Commands and flags

`iqa-dask COMMAND --help` prints the same. A flag that several commands have is listed once, under
[Shared flags](#shared-flags). Each flag is also a key of a [job file](clusters.md#job-files), and a keyword of the
[function](python.md) of the same name.
"""


def commands_page():
    commands = parser().commands
    users = defaultdict(list)
    for name, command in commands.items():
        for parameter in command.params:
            if parameter.opts[0].startswith("--"):
                users[_row(parameter)].append(name)

    lines = [_HEADING]
    for name, command in commands.items():
        arguments = [one for one in command.params if not one.opts[0].startswith("--")]
        own = [row for row, names in users.items() if names == [name]]
        lines += [f"## {name}\n", f"{command.help}\n"]
        lines += _items([*map(_row, arguments), *own])

    shared = defaultdict(list)
    for row, names in users.items():
        if len(names) > 1:
            shared[tuple(names)].append(row)
    lines.append("## Shared flags\n")
    for names, rows in sorted(shared.items(), key=lambda item: -len(item[0])):
        others = [name for name in commands if name not in names]
        if len(others) < len(names):
            lines += [f"Of every command but {_listed(others)}:\n" if others else "Of every command:\n"]
        else:
            lines += [f"Of {_listed(names)}:\n"]
        lines += _items(rows)
    return "\n".join(lines)


def function_rows():
    functions = (name for name in iqa_dask.__all__ if name.islower())
    return [(f"`{name}`", inspect.getdoc(getattr(iqa_dask, name)).splitlines()[0]) for name in functions]


def _listed(names):
    return listed([f"`{name}`" for name in names])


def _row(parameter):
    flag = parameter.opts[0] if parameter.opts[0].startswith("--") else ""
    value = "" if getattr(parameter, "is_flag", False) else parameter.metavar or ""
    return f"`{f'{flag} {value}'.strip()}`", parameter.help


def _items(rows):
    return [*(f"- {argument}: {meaning}" for argument, meaning in rows), ""] if rows else []
