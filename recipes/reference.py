"""The reference of commands, flags and functions, written from their declarations."""

import inspect
from collections import defaultdict

import iqa_dask
from iqa_dask.cli.commands import parser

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
        lines += _table([*map(_row, arguments), *own])

    shared = defaultdict(list)
    for row, names in users.items():
        if len(names) > 1:
            shared[tuple(names)].append(row)
    lines.append("## Shared flags\n")
    for names, rows in sorted(shared.items(), key=lambda item: -len(item[0])):
        *first, last = (f"`{name}`" for name in names)
        lines += [f"Of {'every command' if len(names) == len(commands) else ', '.join(first) + ' and ' + last}:\n"]
        lines += _table(rows)
    return "\n".join(lines)


def function_rows():
    functions = (name for name in iqa_dask.__all__ if name.islower())
    return [(f"`{name}`", inspect.getdoc(getattr(iqa_dask, name)).splitlines()[0]) for name in functions]


def _row(parameter):
    flag = parameter.opts[0] if parameter.opts[0].startswith("--") else ""
    value = "" if getattr(parameter, "is_flag", False) else parameter.metavar or ""
    return f"`{f'{flag} {value}'.strip()}`", parameter.help


def _table(rows):
    cells = (" | ".join(cell.replace("|", r"\|") for cell in row) for row in rows)
    return ["| Argument | Meaning |", "|---|---|", *(f"| {row} |" for row in cells), ""] if rows else []
