"""How a setting is stated: `name: Annotated[type, Option(placeholder, help)] = default`, in a `Group`.

`options.commands` gives groups to the commands, and `gpopinf.settings` to the stages.
The flag, the estimators' argument, the config key, the schema and the manual's row all follow from that line.
"""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Union, dataclass_transform, get_args, get_origin, get_type_hints

from gpopinf.runtime.errors import suggestion


@dataclass_transform(kw_only_default=True)
class Group:
    """Settings that go together. A stage's `Section` inherits them as its fields."""


@dataclass(frozen=True, eq=False)
class Option:
    """What users are told of a setting. `options_of` fills in `flag`, `default` and `is_list`."""

    placeholder: str | None  # None for a setting that has no flag, and "" for a switch
    help: str  # one phrase, for --help and the manual; `code` is marked as in Markdown
    more: str = ""  # further sentences, for the manual alone
    unset: str = ""  # what happens without it, where the default does not say
    file: bool = False  # its values may name files that are read: never overwritten, and inputs of a rule
    repeat: bool = False  # the flag is given once for each value
    flag: str = ""  # where it is not the setting's name
    default: Any = None
    is_list: bool = False

    @property
    def default_text(self) -> str:
        """The default as a user would type it, or else in words."""
        if self.unset:
            return self.unset
        if self.default in (None, {}) or self.default is False:
            return ""
        values = self.default if isinstance(self.default, list | tuple) else [self.default]
        return ",".join(f"{value:g}" if isinstance(value, float) else str(value) for value in values)

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> Any:
        return handler(schema) | {"description": self.help}


@dataclass(frozen=True)
class Check:
    """A function that converts a value before its type is checked, or `after` that. It may raise ValueError."""

    function: Callable[[Any], Any]
    after: bool = False

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        from pydantic import AfterValidator, BeforeValidator

        validator = AfterValidator(self.function) if self.after else BeforeValidator(self.function)
        return validator.__get_pydantic_core_schema__(source, handler)


def options_of(*groups: type) -> dict[str, Option]:
    """The settings of these groups by name, in the order of their bases."""
    declaring_groups = [base for group in groups for base in group.__mro__ if Group in base.__bases__]
    options = {}
    for group in declaring_groups:
        hints = get_type_hints(group, include_extras=True)
        for name in group.__annotations__:
            if name in options:
                continue
            option = next(item for item in hints[name].__metadata__ if isinstance(item, Option))
            flag = option.flag or "--" + name.replace("_", "-")
            options[name] = replace(option, flag=flag, default=getattr(group, name), is_list=_is_list(hints[name]))
    return options


def _is_list(annotation: Any) -> bool:
    """Whether the type, or any alternative of it, is a list or a tuple."""
    if get_origin(annotation) in (Annotated, Union, UnionType):
        return any(map(_is_list, get_args(annotation)))
    return get_origin(annotation) in (list, tuple)


def named_files(values: Mapping[str, Any], options: Mapping[str, Option]) -> list[str]:
    """The existing files that the settings in `values` name."""
    files = []
    for name, value in values.items():
        if name not in options or not options[name].file:
            continue
        items = value if isinstance(value, list | tuple) else [value]
        for item in items:
            if isinstance(item, str) and os.path.exists(item):  # noqa: PTH110
                files.append(str(Path(item)))
    return files


def known_names(values: Any, known: Iterable[str]) -> Any:
    """The mapping `values`, with its keys in lower case and with underscores. Anything else is returned as it is.

    Raises ValueError for a key that is not `known`, or that is given twice.
    """
    if not isinstance(values, Mapping):
        return values
    normalised = {}
    for key, value in values.items():
        name = str(key).strip().lower().replace("-", "_")
        if name not in known:
            raise ValueError(f"unknown setting '{key}'. {suggestion(name, known)}")
        if name in normalised:
            raise ValueError(f"the setting '{name}' is given twice")
        normalised[name] = value
    return normalised
