"""A record of arrays as one flat dictionary, which safetensors can store, and back."""

from __future__ import annotations

from dataclasses import fields, is_dataclass
from typing import Any, TypeVar, get_origin, get_type_hints

import numpy as np
from pydantic import TypeAdapter

T = TypeVar("T")


def _field_types(kind: Any) -> dict[str, Any]:
    """Of a dataclass or a named tuple. Empty for any other type."""
    names = [field.name for field in fields(kind)] if is_dataclass(kind) else getattr(kind, "_fields", ())
    hints = get_type_hints(kind) if names else {}
    return {name: hints[name] for name in names}


def flatten(record: Any, prefix: str = "") -> dict[str, np.ndarray]:
    """A field is an array, a dictionary of arrays, another record, or something small that JSON can hold."""
    arrays = {}
    for name, kind in _field_types(type(record)).items():
        value, key = getattr(record, name), prefix + name
        if kind is np.ndarray:
            arrays[key] = value
        elif get_origin(kind) is dict:
            arrays |= {f"{key}/{inner}": array for inner, array in value.items()}
        elif _field_types(kind):
            arrays |= flatten(value, f"{key}/")
        else:
            arrays[key] = np.frombuffer(TypeAdapter(kind).dump_json(value), np.uint8)
    return arrays


def unflatten(record: type[T], arrays: dict[str, np.ndarray]) -> T:
    values: dict[str, Any] = {}
    for name, kind in _field_types(record).items():
        inner = {key[len(name) + 1 :]: array for key, array in arrays.items() if key.startswith(f"{name}/")}
        if kind is np.ndarray:
            values[name] = arrays[name]
        elif get_origin(kind) is dict:
            values[name] = inner
        elif _field_types(kind):
            values[name] = unflatten(kind, inner)
        else:
            values[name] = TypeAdapter(kind).validate_json(arrays[name].tobytes())
    return record(**values)
