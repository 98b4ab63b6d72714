"""Naming the dataclasses that a saved result may hold."""

from collections.abc import Callable
from typing import TypeVar

Class = TypeVar("Class", bound=type)

#: The classes marked by `stored_as`, by tag.
STORED: dict[str, type] = {}


def stored_as(tag: str) -> Callable[[Class], Class]:
    """Let results hold this dataclass. The tag and the fields' names become part of the format.

    ``import pqreg`` must import the class's module, or loading will not know the tag.
    """

    def register(cls: Class) -> Class:
        if STORED.setdefault(tag, cls).__qualname__ != cls.__qualname__:
            raise ValueError(f"The storage tag {tag!r} is taken.")
        return cls

    return register
