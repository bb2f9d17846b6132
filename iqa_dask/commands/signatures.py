"""Making a public function of a command, with the signature and the documentation of its declared options."""

import inspect
import re
import textwrap
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar, cast

from iqa_dask.options.declaration import REQUIRED, Options, Parameter, parameters_of

P = ParamSpec("P")
CommandOptions = TypeVar("CommandOptions", bound=Options)
Result = TypeVar("Result")


def takes(
    declaration: Callable[P, CommandOptions],
) -> Callable[[Callable[[CommandOptions], Result]], Callable[P, Result]]:
    """Let a function of one `Options` object be called with that class's arguments.

    `{parameters}` in its docstring becomes the list of them.
    """
    options_class = cast(type[CommandOptions], declaration)
    parameters = parameters_of(options_class)
    is_variadic = parameters[0].option.is_variadic

    def decorate(command: Callable[[CommandOptions], Result]) -> Callable[P, Result]:
        @wraps(command)
        def function(*arguments: Any, **keywords: Any) -> Result:
            positional = [arguments] if is_variadic else arguments
            return command(options_class.from_keywords(*positional, **keywords))

        returns = inspect.signature(command).return_annotation
        signature = inspect.Signature(list(map(_in_signature, parameters)), return_annotation=returns)
        function.__signature__ = signature  # type: ignore[attr-defined]
        function.__annotations__ = {parameter.name: parameter.type for parameter in parameters} | {"return": returns}
        in_use = [parameter for parameter in parameters if parameter.name not in options_class.unused]
        function.__doc__ = inspect.cleandoc(command.__doc__ or "").replace("{parameters}", _documentation(in_use))
        return cast(Callable[P, Result], function)

    return decorate


def _in_signature(parameter: Parameter) -> inspect.Parameter:
    if parameter.option.is_variadic:
        return inspect.Parameter(parameter.name, inspect.Parameter.VAR_POSITIONAL)
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD if parameter.is_positional else inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(parameter.name, kind, default=parameter.default, annotation=parameter.type)


def _documentation(parameters: Sequence[Parameter]) -> str:
    """Write the Parameters section of a NumPy-style docstring."""
    entries = []
    for parameter in parameters:
        star = "*" if parameter.option.is_variadic else ""
        optional = "" if parameter.default is REQUIRED else ", optional"
        description = textwrap.fill(parameter.help, 100, initial_indent="    ", subsequent_indent="    ")
        entries.append(f"{star}{parameter.name} : {_type_in_words(parameter.type)}{optional}\n{description}")
    return "\n".join(entries)


def _type_in_words(annotation: Any) -> str:
    text = annotation.__name__ if type(annotation) is type else str(annotation)
    text = re.sub(r"\b(typing|collections\.abc|os)\.", "", text)
    return text.replace("str | PathLike[str]", "path or URL").replace(" | None", "").replace(" | ", " or ")
