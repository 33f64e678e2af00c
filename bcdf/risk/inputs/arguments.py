"""Small arguments, checked: labels, which are matched by name and never by position, and floats."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from types import NoneType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bcdf.errors import InputError, first_few, suggestion
from bcdf.risk.aggregate import Floats

Labels = tuple[Hashable, ...]
Locate = Callable[[tuple[int, ...]], str]  # says where a cell is, given its index


def as_labels(names: Iterable[Any], place: str) -> Labels:
    """Plain Python labels, each of which must occur once."""
    if isinstance(names, str):
        raise InputError(f"{place}: expected a list of names, not the text {names!r}.")
    labels = tuple(name.item() if isinstance(name, np.generic) else name for name in names)
    repeated = [label for label, count in Counter(labels).items() if count > 1]
    if repeated:
        raise InputError(f"{place}: the label {repeated[0]!r} occurs more than once.")
    return labels


def series_index(value: Any) -> Any | None:
    """The row index of a pandas series or data frame. A list's `index` is a method."""
    index = getattr(value, "index", None)
    return index if hasattr(index, "get_indexer") else None


def split_labels(value: Any, place: str) -> tuple[Any, Labels | None]:
    """The values and the labels of a dict or a series. Anything else has no labels."""
    if isinstance(value, Mapping):
        return list(value.values()), as_labels(value, place)
    if series_index(value) is not None and value.ndim == 1:
        return value.to_numpy(), as_labels(value.index, place)
    return value, None


def listing(labels: Labels, most: int = 8) -> str:
    return first_few([repr(label) for label in labels], most)


def positions(given: Labels, known: Labels | None, place: str, what: str) -> NDArray[np.intp]:
    """Where each of the `given` labels stands among the `known` ones, which name each `what`."""
    if known is None:
        if given == tuple(range(len(given))):  # the labels that pandas gives to unlabelled data
            return np.arange(len(given))
        raise InputError(
            f"{place} has the labels {listing(given)}, but the {what}s have none to match them with. "
            f"Label the {what}s, or pass a plain list in their order."
        )
    where = {label: position for position, label in enumerate(known)}
    for label in given:
        if label not in where:
            hint = suggestion(str(label), map(str, known))
            raise InputError(f"{place}: no {what} is named {label!r}. They are {listing(known)}.{hint}")
    return np.array([where[label] for label in given], dtype=np.intp)


def order(given: Labels, known: Labels | None, place: str, what: str) -> NDArray[np.intp]:
    """The index that puts values labelled `given` in the order of `known`. Both name the same things."""
    found = positions(given, known, place, what)
    if known is not None and len(given) < len(known):
        missing = tuple(label for label in known if label not in given)
        raise InputError(f"{place} has no value for the {what} {listing(missing)}.")
    return np.argsort(found)


def _at_index(index: tuple[int, ...]) -> str:
    return f" at position {', '.join(map(str, index))}" if index else ""


def numeric_array(value: Any, name: str, locate: Locate = _at_index) -> NDArray[Any]:
    """`value` as an array of real numbers, in its own type and memory where it has them."""
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(float), np.nan)
    elif hasattr(value, "toarray"):
        value = value.toarray()
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name}: its rows differ in length.") from None
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind not in "OUS":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
    cells = np.asarray(value, dtype=object)  # NumPy turns the numbers in a list into text if one cell is
    if not any(issubclass(kind, str | bytes | complex | NoneType) for kind in set(map(type, cells.flat))):
        with suppress(TypeError, ValueError, OverflowError):
            return cells.astype(np.float64)
    converted = np.empty(cells.shape)
    for index, cell in np.ndenumerate(cells):
        try:
            converted[index] = float(None if isinstance(cell, str | bytes) else cell)  # type: ignore[arg-type]
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{name} has {cell!r:.60}{locate(index)}, where a number belongs.") from None
    return converted


def first_cell(flags: NDArray[np.bool_]) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(flags.argmax(), flags.shape))


def as_floats(value: Any, name: str, *, infinite: bool = False) -> Floats:
    """A copy of `value` in float64, with no NaN, and no infinity unless that is allowed."""
    array = numeric_array(value, name).astype(np.float64)
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        index = first_cell(bad)
        raise InputError(f"{name} has {array[index]}{_at_index(index)}, where a finite number belongs.")
    return array


def as_number(value: Any, name: str) -> float:
    array = as_floats(value, name)
    if array.ndim:
        raise InputError(f"{name} must be one number, but has shape {array.shape}.")
    return float(array)


def as_levels(value: Any, name: str) -> Floats:
    """Probabilities, such as confidence levels."""
    levels = as_floats(value, name)
    for level in levels[(levels < 0) | (levels > 1)][:1]:
        hint = f" For {level:g}%, write {level / 100:g}." if 1 < level <= 100 else ""
        raise InputError(f"{name} must lie between 0 and 1, but is {level:g}.{hint}")
    return levels


def matched_floats(value: Any, name: str, labels: Labels | None, what: str, infinite: bool = False) -> Floats:
    """`as_floats`, in the order of `labels` if `value` has labels of its own."""
    values, given = split_labels(value, name)
    numbers = as_floats(values, name, infinite=infinite)
    return numbers if given is None else numbers[order(given, labels, name, what)]


def as_vector(value: Any, name: str, size: int, labels: Labels | None, what: str) -> Floats:
    """One number for each of `size` things called `what`, matched by label if `value` has labels."""
    vector = np.atleast_1d(matched_floats(value, name, labels, what))
    if vector.shape != (size,):
        raise InputError(
            f"{name} needs one number for each {what}, {size} in all, but has shape {vector.shape}."
        )
    return vector


def as_tolerance(value: Any) -> float:
    tolerance = as_number(value, "tolerance")
    if not 1e-9 <= tolerance <= 0.1:
        raise InputError(f"tolerance must lie between 1e-9 and 0.1, but is {tolerance:g}.")
    return tolerance
