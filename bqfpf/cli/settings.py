"""A table of a TOML file, whose mistakes are reported with their place."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from bqfpf.core.errors import InputError, suggest

NUMBER = (int, float)
_KINDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list in [ ]",
    dict: "a table",
}


class _Placed(InputError):
    """Its message already says where."""


class Settings:
    def __init__(self, values: object, place: str, keys: Iterable[str] | None = None) -> None:
        self.place = place
        if not isinstance(values, dict):
            raise self.mistake(f"this must be a table of keys and values, not {values!r}.")
        self.values = values
        if keys is not None:
            self.allow(keys)

    def allow(self, keys: Iterable[str]) -> None:
        keys = list(keys)
        for key in self.values:
            if key not in keys:
                raise self.mistake(f"unknown key {key!r}. {suggest(key, keys)}")

    def mistake(self, text: str) -> InputError:
        return _Placed(f"{self.place}: {text}" if self.place else text)

    @contextmanager
    def placed(self) -> Iterator[None]:
        try:
            yield
        except _Placed:
            raise
        except InputError as error:
            raise self.mistake(str(error)) from error

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def get(self, key: str, *kinds: type, default: object = ...) -> Any:
        if key not in self.values:
            if default is ...:
                raise self.mistake(f"the key {key!r} is missing. Add it.")
            return default
        if type(value := self.values[key]) not in kinds:
            wanted = " or ".join(
                _KINDS[kind] for kind in kinds if kind is not int or float not in kinds
            )
            raise self.mistake(f"{key} must be {wanted}, not {value!r}.")
        return value

    def texts(self, key: str) -> dict[str, str]:
        """A text, a list of them or a table of them. In a list, each is its own name."""
        value = self.get(key, str, list, dict, default=[])
        items = value.values() if isinstance(value, dict) else value
        if not all(isinstance(item, str) for item in items):
            raise self.mistake(f"every item of {key} must be text in quotes.")
        if isinstance(value, dict):
            return value
        return {item: item for item in ([value] if isinstance(value, str) else value)}

    def table(self, key: str, keys: Iterable[str] | None = None) -> "Settings":
        name = f"{self.place.strip('[]')}.{key}".lstrip(".")
        return Settings(self.values.get(key, {}), f"[{name}]", keys)
