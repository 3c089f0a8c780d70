"""Classes that are a list of fields.

What every start imports uses these rather than `dataclasses`: loading that module and generating
its methods took a third of the start-up.
"""

from typing import Any, ClassVar, dataclass_transform


@dataclass_transform(eq_default=False)
class Fields:
    """Takes its annotated names as arguments. A default that is a list is copied."""

    _names: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        cls._names = tuple(dict.fromkeys([*cls._names, *cls.__annotations__]))

    def __init__(self, *values: object, **named: object) -> None:
        own, names = self.__dict__, self._names
        own.update(zip(names, values, strict=False))
        for name in names[len(values) :]:
            if name in named:
                own[name] = named.pop(name)
            elif hasattr(self, name):
                default = getattr(self, name)
                own[name] = default.copy() if isinstance(default, list) else default
            else:
                raise TypeError(f"{type(self).__name__} needs {name}")
        if named or len(values) > len(names):
            raise TypeError(f"{type(self).__name__} takes each of these once: {', '.join(names)}")

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({shown})"


@dataclass_transform()
class Value(Fields):
    """The same, but fixed once made, and equal to another with equal fields."""

    def _compared(self) -> tuple[Any, ...]:
        return tuple(self.__dict__.values())

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and self._compared() == other._compared()

    def __hash__(self) -> int:
        return hash(self._compared())

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"the {name} of a {type(self).__name__} cannot be changed")
