"""A VNF's state for one session, at a fixed offset in the flow control block."""

import sys
from typing import Annotated, Any, ClassVar, NamedTuple, get_args, get_origin

from middleclick import _glue
from middleclick._errors import ChainError

SIZE_LIMIT = 65536


class _Format(NamedTuple):
    """Marks an annotation as a field type. `kind` is as in native/python/scratchpad.c."""

    name: str
    kind: str
    size: int

    @property
    def alignment(self) -> int:
        return 1 if self.kind == "s" else self.size


u8 = Annotated[int, _Format("u8", "u", 1)]
u16 = Annotated[int, _Format("u16", "u", 2)]
u32 = Annotated[int, _Format("u32", "u", 4)]
u64 = Annotated[int, _Format("u64", "u", 8)]
i32 = Annotated[int, _Format("i32", "i", 4)]
i64 = Annotated[int, _Format("i64", "i", 8)]
f64 = Annotated[float, _Format("f64", "f", 8)]


def fixed_bytes(size: int) -> Any:
    """The field type of exactly `size` bytes. Type checkers prefer `Annotated[bytes, size]`."""
    return Annotated[bytes, size]


def _format_of(annotation: object) -> _Format | None:
    if annotation is bool:
        return _Format("bool", "?", 1)
    if get_origin(annotation) is Annotated:
        base, mark, *_ = get_args(annotation)
        if isinstance(mark, _Format):
            return mark
        if base is bytes and isinstance(mark, int) and mark > 0:
            return _Format(f"fixed_bytes({mark})", "s", mark)
    return None


def _object_field(name: str) -> property:
    def read(self: "Scratchpad") -> Any:
        return self._objects.get(name)

    def write(self: "Scratchpad", value: Any) -> None:
        self._objects[name] = value

    return property(read, write)


class _Slotted(type):
    """Gives every subclass empty slots, so that a misspelt field is an error."""

    def __new__(cls, name: str, bases: tuple[type, ...], body: dict[str, Any]) -> "_Slotted":
        return super().__new__(cls, name, bases, {"__slots__": (), **body})


class Scratchpad(_glue.Scratchpad, metaclass=_Slotted):
    """Subclass it as a VNF's `State`, with one annotation per field.

    Numbers start at 0, `bool` at False, fixed bytes as zeros, and `object` fields at None. Kept
    past the end of its session, a scratchpad holds its last values.
    """

    _size: ClassVar[int] = 0
    _fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        scope = vars(sys.modules[cls.__module__]) if cls.__module__ in sys.modules else {}
        if sum(bool(getattr(base, "_fields", ())) for base in cls.__bases__) > 1:
            raise ChainError(f"{cls.__qualname__} inherits fields from two scratchpads; use one")
        native: list[tuple[str, _Format]] = []
        for name, annotation in cls.__annotations__.items():
            where = f"{cls.__qualname__}.{name}"
            if name in vars(cls):
                raise ChainError(f"{where} has a default, but fields start at zero; remove it")
            if isinstance(annotation, str):
                annotation = eval(annotation, scope)
            if annotation is object:
                setattr(cls, name, _object_field(name))
            elif kind := _format_of(annotation):
                native.append((name, kind))
            else:
                raise ChainError(
                    f"{where} cannot be {getattr(annotation, '__name__', annotation)}; use u8, u16,"
                    " u32, u64, i32, i64, f64, bool, fixed_bytes(n), or object for any Python value"
                )
            cls._fields += (name,)
        for name, kind in sorted(native, key=lambda field: -field[1].alignment):
            start = cls._size + -cls._size % kind.alignment
            setattr(cls, name, _glue.Field(f"{name}: {kind.name}", kind.kind, start, kind.size))
            cls._size = start + kind.size
        if cls._size > SIZE_LIMIT:
            raise ChainError(
                f"{cls.__qualname__} takes {cls._size} bytes, and the limit is {SIZE_LIMIT};"
                " keep large values in an object field"
            )

    def __init__(self) -> None:
        super().__init__(self._size)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._fields)
        return f"{type(self).__name__}({fields})"
