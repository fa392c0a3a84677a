"""The base of the frozen, validated objects that hold a run's options."""

import math
import numbers
from collections.abc import Collection, Iterable, Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any, ClassVar, TypeVar, get_args, get_origin

from alsh_spark.config.suggestions import suggestion
from alsh_spark.errors import SettingsError

Self = TypeVar("Self", bound="Options")

# For each declared type, the values that pass for it and its name in an error.
_ACCEPTED: dict[type, tuple[type, str]] = {
    int: (numbers.Integral, "a whole number"),
    float: (numbers.Real, "a number"),
    str: (str, "text"),
    bool: (bool, "true or false"),
}


class Locations(tuple[str, ...]):
    """Several locations whose rows add up to one input."""


def option(default: Any, doc: str, *, choices: tuple[str, ...] = (), within: tuple[float, float] | None = None) -> Any:
    """Declare a field as an option, with its help text and either its choices or its smallest and largest value."""
    return field(default=default, metadata={"doc": doc, "choices": choices, "within": within})


def flag(name: str) -> str:
    """Return the flag of an option: `--min-recall` for `min_recall`."""
    return "--" + name.replace("_", "-")


def value_type(declared: Field[Any]) -> type:
    """Return the type that an option has when it is set: `int` for `int | None`."""
    return (get_args(declared.type) or (declared.type,))[0]  # type: ignore[return-value]


def require_known(names: Iterable[str], known: Iterable[str], also_suggested: Collection[str] = ()) -> None:
    """Raise `SettingsError` for the first of `names` that is not `known`. Other functions take the `also_suggested`."""
    known = list(known)
    for name in names:
        if name in also_suggested:
            raise SettingsError(f"this function does not take {name}.")
        if name not in known:
            raise SettingsError(f"unknown setting {name!r}.{suggestion(name, [*known, *also_suggested])}")


@dataclass(frozen=True)
class Options:
    """A dataclass whose fields are declared with `option`. Each value is checked when the object is made."""

    given: frozenset[str] = field(default=frozenset(), kw_only=True, compare=False, repr=False)
    """The names that the caller set, as against those that have their default."""

    lacks: ClassVar[tuple[str, ...]] = ()
    """The inherited options that this class has no use for. They keep their defaults."""

    def __post_init__(self) -> None:
        for declared in self.declared():
            value = getattr(self, declared.name)
            if value is not None or declared.default is not None:
                object.__setattr__(self, declared.name, _checked(declared, value))

    @classmethod
    def declared(cls) -> list[Field[Any]]:
        """Return the declaration of each option, in order."""
        return [declared for declared in fields(cls) if "doc" in declared.metadata and declared.name not in cls.lacks]

    @classmethod
    def names(cls) -> list[str]:
        """Return the name of each option, in order."""
        return [declared.name for declared in cls.declared()]

    @classmethod
    def of(cls: type[Self], values: Mapping[str, Any]) -> Self:
        """Make the object from a caller's names and values, or raise `SettingsError`."""
        require_known(values, cls.names())
        return cls(**values, given=frozenset(values))

    def chosen(self, name: str) -> Any:
        """Return an option's value if the caller has set it, and None if it only has its default."""
        value = getattr(self, name)
        return value if name in self.given or value != getattr(type(self), name) else None

    def as_dict(self) -> dict[str, Any]:
        """Return every option's value, as JSON can hold it."""
        values = {name: getattr(self, name) for name in self.names()}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}


def _checked(declared: Field[Any], value: Any) -> Any:
    """Return a value in its option's own type, or raise `SettingsError`."""
    name = declared.name
    if Locations in get_args(declared.type) and isinstance(value, list | tuple):
        if not value or not all(isinstance(location, str) for location in value):
            raise SettingsError(f"{name} must be a location or a list of them, not {value!r}.")
        return Locations(value)
    if get_origin(declared.type) is tuple:
        return _checked_names(name, value)
    wanted = value_type(declared)
    accepted, in_words = _ACCEPTED[wanted]
    if not isinstance(value, accepted) or (isinstance(value, bool) and wanted is not bool):
        raise SettingsError(f"{name} must be {in_words}, not {value!r}.")
    value = wanted(value)
    choices = declared.metadata["choices"]
    if choices and value not in choices:
        raise SettingsError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    if wanted is float and not math.isfinite(value):
        raise SettingsError(f"{name} must be a finite number, not {value!r}.")
    within = declared.metadata["within"]
    if within and not within[0] <= value <= within[1]:
        raise SettingsError(f"{name} must be from {within[0]:,} to {within[1]:,}, not {value:,}.")
    return value


def _checked_names(name: str, value: Any) -> tuple[str, ...]:
    """Return the distinct names in a list, or in a text with commas between them."""
    names = [part.strip() for part in value.split(",")] if isinstance(value, str) else value or ()
    if not isinstance(names, list | tuple) or not all(isinstance(part, str) for part in names):
        raise SettingsError(f"{name} must be a list of names, not {value!r}.")
    return tuple(dict.fromkeys(filter(None, names)))
