"""From a command's declared options to Typer's arguments and flags, and from their values back."""

import inspect
import json
import typing
from collections.abc import Callable, Mapping, Sequence
from types import UnionType
from typing import Annotated, Any, get_args, get_origin

import typer

from iqa_dask.bounds import nested_too_deeply
from iqa_dask.cli import console
from iqa_dask.cli.help import Command
from iqa_dask.errors import UsageError
from iqa_dask.options.declaration import REQUIRED, Option, Options, Parameter, parameters_of

PATHS = ("PATH", "FILE", "DIR", "SOURCE", "RESULTS", "STORE", "AUDITS", "MODEL", "ARCHIVE", "REFERENCE", "IMAGE")
"""A flag that is shown with one of these takes a path or a URL, which a job file writes relative to itself."""

# These choose how a command is shown or run, and so are no option of its function.
JSON = Parameter("as_json", bool, False, Option("Print the result as JSON.", flag="json"))
DRY_RUN = Parameter(
    "dry_run", bool, False, Option("Count the images, their bytes and those already done, and write nothing.")
)
_LOGGING = (
    Parameter(
        "log_format",
        str,
        None,
        Option("With json, every message is one JSON object on a line.", "text|json"),
        panel="Messages",
    ),
    Parameter("debug", bool, False, Option("Show tracebacks, and the messages of libraries."), panel="Messages"),
)
_LAST_PANELS = ("Metrics", "Choosing and pairing images", "Decoding", "Cluster", "Storage", "Messages")
# Names and secrets stay text, whatever they look like.
_ALWAYS_TEXT = ("key", "secret", "token", "password", "username", "profile", "account", "queue", "walltime")

Handler = Callable[..., int | None]


def command(
    app: typer.Typer, options_class: type[Options], *switches: Parameter, name: str = ""
) -> Callable[[Handler], None]:
    """Register a handler, which is called with the command's options and then with each switch by name."""
    declared = [
        parameter
        for parameter in parameters_of(options_class)
        if parameter.option.has_flag and parameter.name not in options_class.unused
    ]

    def register(handler: Handler) -> None:
        def call(**values: Any) -> int | None:
            set_logging(values["log_format"], values["debug"])
            given = {parameter.name: _from_flag(parameter, values[parameter.name]) for parameter in declared}
            switched = {switch.name: values[switch.name] for switch in switches}
            return handler(options_class.from_keywords(**given), **switched)

        shown = sorted([*declared, *switches, *_LOGGING], key=_panel_order)
        parameters = list(map(_for_typer, shown))
        # Typer reads a function's flags from its signature.
        call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        app.command(name or handler.__name__, cls=Command, help=handler.__doc__)(call)

    return register


def set_logging(log_format: str | None, debug: bool) -> None:
    if log_format not in (None, "text", "json"):
        raise UsageError(f"--log-format takes 'text' or 'json', not '{log_format}'.")
    console.adjust(log_format, debug)


def _panel_order(parameter: Parameter) -> int:
    return _LAST_PANELS.index(parameter.panel) if parameter.panel in _LAST_PANELS else -1


def _for_typer(parameter: Parameter) -> inspect.Parameter:
    """Describe an argument or a flag. One that is not given is None, so that the declared default applies."""
    shown: dict[str, Any] = {"metavar": parameter.option.metavar, "help": parameter.help, "show_default": False}
    if parameter.is_positional:
        info = typer.Argument(**shown)
    else:
        info = typer.Option(f"--{parameter.flag}", rich_help_panel=parameter.panel or None, **shown)
    flag_type = _flag_type(parameter.type)
    flag_type = list[str] if flag_type is dict else flag_type
    if parameter.default is REQUIRED or parameter.option.is_required_flag:
        default: Any = REQUIRED
    elif flag_type is bool:
        default = False
    else:
        flag_type, default = flag_type | None, None
    annotation: Any = Annotated[flag_type, info]
    return inspect.Parameter(parameter.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _flag_type(annotation: Any) -> Any:
    """Choose, of the types that the function takes, the one that a command line can write."""
    is_union = get_origin(annotation) in (UnionType, typing.Union)
    choices = get_args(annotation) if is_union else (annotation,)
    origins = {get_origin(choice) for choice in choices}
    if Mapping in origins:
        return dict
    if Sequence in origins:
        return list[str]
    return str if str in choices or annotation is Any else choices[0]


def _from_flag(parameter: Parameter, value: Any) -> Any:
    if value is None or value == []:
        return None
    if _flag_type(parameter.type) is not dict:
        return value
    pairs = {}
    for text in value:
        key, equals, written = text.partition("=")
        if not equals:
            raise UsageError(
                f"--{parameter.flag} takes {parameter.option.metavar}, and '{text[:20]}' has no equals sign."
            )
        key = key.strip()
        pairs[key] = _parse_literal(key, written) if parameter.option.metavar == "KEY=VALUE" else written
    return pairs


def _parse_literal(key: str, text: str) -> Any:
    """Parse numbers, true, false, and JSON lists or tables. Anything else is text."""
    try:
        value = json.loads(text.lower() if text in ("True", "False") else text)
    except ValueError:
        return text
    except RecursionError:
        raise nested_too_deeply(f"The value of {key}") from None
    return text if key in _ALWAYS_TEXT and not isinstance(value, str) else value
