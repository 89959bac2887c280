"""Saving an operator's state, and carrying it over into code that may have changed since."""

import contextlib
from collections.abc import Iterator
from functools import cache
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import msgspec
import numpy as np

from stream.core import snapshot
from stream.core.state import Saved
from stream.operators.base import Operator

Shapes = dict[str, tuple[int, ...]]


class SavedOperator(msgspec.Struct):
    version: int
    state: bytes
    #: By the dotted path of an array: its fields in order, as `name` or `name*length`.
    fields: dict[str, str] = {}
    #: The arrays whose shape the operator changes as it goes. None where that is not known.
    resized: list[str] | None = []


def save(operator: Operator, initial: Shapes) -> SavedOperator:
    """`initial` holds the shapes that the operator began with."""
    state = operator.state
    resized = [path for path, shape in shapes(state).items() if initial.get(path, shape) != shape]
    return SavedOperator(operator.state_version, snapshot.dump(state), _field_names(state.__class__), resized)


def restore(operator: Operator, saved: SavedOperator) -> str | None:
    """Give a new operator its saved state. Where that cannot be, it gets only its totals: returns why."""
    tree: Saved = {}
    try:
        tree = _by_name(snapshot.load_untyped(saved.state), saved.fields)
        if saved.version > operator.state_version:
            raise ValueError(f"its version {saved.version} is from a newer release")
        for version in range(saved.version, operator.state_version):
            tree = operator.migrate_state(tree, version)
        expected = operator.expected_state(tree)
        state = snapshot.load(snapshot.dump(_packed(tree, expected)), type(expected))
        if saved.resized is not None:
            _check_arrays(state, expected, saved.resized)
    except Exception as error:  # A migration, a user's own too, may fail in any way.
        if saved.version <= operator.state_version:
            _keep_totals(operator, tree)
        return str(error)
    operator.state = state
    return None


def shapes(state: Any) -> Shapes:
    return {path: array.shape for path, array in _arrays(state)}


def _arrays(state: Any, prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name in getattr(state, "__struct_fields__", ()):
        value = getattr(state, name)
        if isinstance(value, np.ndarray):
            yield prefix + name, value
        elif isinstance(value, msgspec.Struct):
            yield from _arrays(value, f"{prefix}{name}.")


def _check_arrays(state: Any, expected: Any, resized: list[str]) -> None:
    """Kernels do not check their bounds, so a shorter array would corrupt memory."""
    wanted = dict(_arrays(expected))
    for path, array in _arrays(state):
        if path in wanted and path not in resized and array.shape != wanted[path].shape:
            raise ValueError(f"{path} has the shape {array.shape}, not {wanted[path].shape}")


@cache
def _layouts(kind: Any) -> dict[str, np.dtype]:
    """By dotted path: the fields that the annotations of a state give its arrays."""
    if not (isinstance(kind, type) and issubclass(kind, msgspec.Struct)):
        return {}
    layouts = {}
    for name, hint in get_type_hints(kind, include_extras=True).items():
        for part in (hint, *get_args(hint)):
            if isinstance(part, np.dtype) and get_origin(hint) is Annotated:
                layouts[name] = part
            elif part is not kind and isinstance(part, type) and get_origin(hint) not in (list, dict, tuple):
                layouts |= {f"{name}.{path}": layout for path, layout in _layouts(part).items()}
    return layouts


@cache
def _field_names(kind: Any) -> dict[str, str]:
    return {
        path: " ".join("*".join([name, *map(str, layout[name].shape)]) for name in layout.names or ())
        for path, layout in _layouts(kind).items()
    }


def _by_name(tree: Any, fields: dict[str, str], path: str = "") -> Any:
    """With each array that has fields as a dict of its columns."""
    if isinstance(tree, np.ndarray) and path in fields:
        parts = (field.split("*") for field in fields[path].split())
        records = tree.ravel().view([(name, tree.dtype, tuple(map(int, size))) for name, *size in parts])
        return {name: records[name] for name in records.dtype.names or ()}
    if isinstance(tree, dict) and fields:
        return {key: _by_name(item, fields, f"{path}.{key}".lstrip(".")) for key, item in tree.items()}
    return tree


def _packed(tree: Any, expected: Any) -> Any:
    """Undoes `_by_name`, in the present order of the fields."""
    if not (isinstance(tree, dict) and isinstance(expected, msgspec.Struct)):
        return tree
    layouts, packed = _layouts(type(expected)), dict(tree)
    for name in tree.keys() & expected.__struct_fields__:
        if name in layouts and isinstance(tree[name], dict):
            packed[name], missing = _fill(getattr(expected, name), layouts[name], tree[name])
            if missing:
                raise ValueError(f"{name} has no {', '.join(missing)} of the right size")
        else:
            packed[name] = _packed(tree[name], getattr(expected, name))
    return packed


def _fill(blank: np.ndarray, layout: np.dtype, columns: Saved) -> tuple[np.ndarray, list[str]]:
    """A copy of `blank` with the columns that fit, and the names of the fields that got none."""
    array, missing = blank.copy(), []
    records = array.reshape(-1).view(layout)
    for name in layout.names or ():
        if name in columns and np.shape(columns[name]) == records[name].shape:
            records[name] = columns[name]
        else:
            missing.append(name)
    return array, missing


def _keep_totals(operator: Operator, tree: Saved) -> None:
    if operator.night_totals:
        with contextlib.suppress(Exception):
            operator.state = operator.expected_state(tree)
        _keep_what_fits(operator.state, tree, operator.night_totals)


def _keep_what_fits(state: Any, tree: Saved, names: tuple[str, ...]) -> None:
    layouts, hints = _layouts(state.__class__), get_type_hints(type(state))
    for name in tree.keys() & names:
        blank, value = getattr(state, name), tree[name]
        if name in layouts and isinstance(value, dict):
            setattr(state, name, _fill(blank, layouts[name], value)[0])
        elif isinstance(blank, msgspec.Struct) and isinstance(value, dict):
            _keep_what_fits(blank, value, blank.__struct_fields__)
        elif not isinstance(blank, np.ndarray) or np.shape(value) == blank.shape:
            with contextlib.suppress(msgspec.DecodeError, TypeError, ValueError):
                setattr(state, name, snapshot.load(snapshot.dump(value), hints[name]))
