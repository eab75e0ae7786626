"""The kind of value that a dataclass field holds, read from its type annotation."""

import ast
import builtins
import collections.abc
import dataclasses
import enum
import inspect
import numbers
import sys
import types
import typing
from typing import NamedTuple

import numpy as np

STATIC_KINDS = ("int", "bool", "str", "tuple", "choice", "function", "graph", "space")
OWN_KIND = "_kind_of_field"  # the attribute by which a class of a higher layer names its own kind


class Kind(NamedTuple):
    """What an annotation says of a field."""

    name: str  # "float", "array", or one of the static kinds
    optional: bool = False
    choices: tuple[object, ...] = ()  # the members of an enum, or the values of a Literal


def kind_of(cls: type, field: dataclasses.Field) -> Kind:
    """The kind of a field. Where the annotation does not tell, the default value does."""
    if "kind" in field.metadata:
        return Kind(field.metadata["kind"])
    if hasattr(field.default, OWN_KIND):
        return Kind(getattr(field.default, OWN_KIND))
    members = _alternatives(field.type, _namespace(cls, field.name))
    optional = type(None) in members or field.default is None
    kinds = [_kind_of_one(member) for member in members if member is not type(None)]
    names = {kind.name for kind in kinds}
    if names == {"choice"}:
        choices = tuple(choice for kind in kinds for choice in kind.choices)
        if all(type(choice) is str for choice in choices):
            return Kind("str", optional, choices)
        return Kind("choice", optional or None in choices, choices)
    if names == {"float", "int"} or (kinds and kinds[0].name == "float"):
        return Kind("float", optional)
    if len(names) == 1 and names <= set(STATIC_KINDS):
        return Kind(names.pop(), optional)
    if isinstance(field.default, enum.Enum):
        return Kind("choice", optional, tuple(type(field.default)))
    if isinstance(field.default, str | bool):
        return Kind(type(field.default).__name__, optional)
    return Kind("float" if isinstance(field.default, numbers.Real) else "array", optional)


def _namespace(cls: type, name: str) -> dict[str, object]:
    """The names that the annotation of a field could see, where it was written."""
    owner = next(it for it in cls.__mro__ if name in inspect.get_annotations(it))
    module = getattr(sys.modules.get(owner.__module__), "__dict__", {})
    nested = {key: it for key, it in vars(owner).items() if isinstance(it, type)}
    # A class that is defined in a function may use that function's imports, which cannot be seen
    # from here. So the names of `typing` are offered too, unless the module has its own.
    return {**vars(typing), "typing": typing, **vars(builtins), **module, **nested}


def _alternatives(annotation: object, namespace: dict[str, object]) -> list[object]:
    """The types that an annotation allows, with unions, wrappers and quotes taken off."""
    if isinstance(annotation, typing.ForwardRef):
        annotation = annotation.__forward_arg__
    if isinstance(annotation, str):  # as all are under `from __future__ import annotations`
        return _evaluated(ast.parse(annotation.strip(), mode="eval").body, namespace)
    origin = typing.get_origin(annotation)
    inner = typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        return [member for part in inner for member in _alternatives(part, namespace)]
    if origin in (typing.Annotated, typing.Final):
        return _alternatives(inner[0], namespace)
    for link in ("__supertype__", "__value__"):  # a NewType, and a `type` statement
        if hasattr(annotation, link):
            return _alternatives(getattr(annotation, link), namespace)
    return [type(None) if annotation is None else annotation]


def _evaluated(node: ast.expr, namespace: dict[str, object]) -> list[object]:
    """The types that a quoted annotation allows.

    Each side of a union is evaluated alone, so that an unknown name in one does not hide the other.
    """
    if isinstance(node, ast.BinOp):
        return _evaluated(node.left, namespace) + _evaluated(node.right, namespace)
    try:
        return _alternatives(eval(ast.unparse(node), dict(namespace)), namespace)
    except (AttributeError, NameError, TypeError):
        is_generic = isinstance(node, ast.Subscript) and isinstance(node.value, ast.Name)
        return [tuple if is_generic and ast.unparse(node).lower().startswith("tuple[") else object]


def _kind_of_one(annotation: object) -> Kind:
    origin = typing.get_origin(annotation) or annotation
    if origin is typing.Literal:
        return Kind("choice", choices=typing.get_args(annotation))
    if origin is collections.abc.Sequence and typing.get_args(annotation) == (str,):
        return Kind("tuple")
    if not isinstance(origin, type):
        return Kind("array")
    if hasattr(origin, OWN_KIND):
        return Kind(getattr(origin, OWN_KIND))
    if issubclass(origin, enum.Enum):
        return Kind("choice", choices=tuple(origin))
    for name, bases in (
        ("bool", (bool, np.bool_)),
        ("int", numbers.Integral),
        ("float", numbers.Real),
        ("str", str),
        ("tuple", tuple),
    ):
        if issubclass(origin, bases):
            return Kind(name)
    return Kind("array")
