"""An option is one annotated field of a dataclass.

The field gives its name, type and default, and its `Option` gives the help. The function's keyword and its line in the
docstring, the flag and the key of a job file are all made from that, so none can exist without the others.
"""

import inspect
import logging
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, get_args

from iqa_dask.errors import unknown

Group = TypeVar("Group", bound="Options")
REQUIRED = inspect.Parameter.empty
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Option:
    help: str
    metavar: str = ""
    flag: str = ""  # where it is not the keyword with hyphens
    panel: str = ""  # of --help, where it is not that of the class
    has_flag: bool = True  # false for what only Python can give
    is_required_flag: bool = False  # although the function has a default
    is_variadic: bool = False  # the function takes it as *args


class Parameter(NamedTuple):
    """One declared option, with all that is known of it."""

    name: str
    type: Any
    default: Any
    option: Option
    is_positional: bool = False
    panel: str = ""

    @property
    def flag(self) -> str:
        return self.option.flag or self.name.replace("_", "-")

    @property
    def help(self) -> str:
        """Return the help, followed by the default if that is a number or a word."""
        if type(self.default) in (int, float):
            return f"{self.option.help} Default: {self.default:,}."
        if isinstance(self.default, str) and self.default:
            return f"{self.option.help} Default: {self.default}."
        return self.option.help


@dataclass(frozen=True)
class Options:
    """The base of every group of options. A group checks its values in `__post_init__`."""

    panel: ClassVar[str] = ""
    # Inherited options that do nothing for this command. They have no flag, and the function warns of them.
    unused: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        """End the chain of checks, which runs through every group that a command has."""

    @classmethod
    def from_keywords(cls, *arguments: Any, **keywords: Any) -> Self:
        """Build the options from a caller's arguments, in which None asks for the default."""
        declared = {parameter.name: parameter for parameter in parameters_of(cls)}
        if misspelt := keywords.keys() - declared.keys():
            raise unknown("setting", min(misspelt), declared)
        given = {
            name: value for name, value in keywords.items() if value is not None or declared[name].default is REQUIRED
        }
        for name in cls.unused:
            if name in given:
                log.warning(f"The setting {name} has no effect here.")
        return cls(*arguments, **given)

    def extract(self, group: type[Group]) -> Group:
        """Copy one group's options, so that they can travel to a worker without a client or a callback."""
        names = [field.name for field in fields(group) if hasattr(self, field.name)]
        return group(**{name: getattr(self, name) for name in names})


def parameters_of(options: type[Options]) -> list[Parameter]:
    """List the options of a class: its own first, then those of each group that it inherits."""
    by_name = {field.name: field for field in fields(options)}
    parameters = []
    for group in options.__mro__:
        for name, annotation in inspect.get_annotations(group).items():
            if name not in by_name:  # a class variable
                continue
            field = by_name[name]
            value_type, option = get_args(annotation)
            default = field.default if field.default_factory is MISSING else field.default_factory()
            default = REQUIRED if default is MISSING else default
            panel = option.panel or vars(group).get("panel", "")
            parameters.append(Parameter(name, value_type, default, option, not field.kw_only, panel))
    return parameters


Pairs = Mapping[str, Any]
"""What a flag takes as KEY=VALUE, any number of times."""
