"""A digest of a problem and its data, equal only when a checkpoint of one may be resumed for the other."""

import hashlib
import pickle
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from bcdf.errors import InputError
from bcdf.risk.aggregate import Floats, OutsideDomainError, Query
from bcdf.risk.inputs.data import StoredRows
from bcdf.risk.passes.chunks import DataChunk
from bcdf.risk.passes.oracle import Group, OutcomeOracle
from bcdf.solver.problem import LinearConstraints, Problem, Settings
from bcdf.solver.scaling.constraints import conflict, nearest

# The digest covers the names of types and the order of their fields, so a renamed type is listed here.
# It also covers the code of `Deviation.__call__` and `AbsoluteValues.__call__`, which must stay as they are.
_STORED_NAMES: dict[type, str] = {LinearConstraints: "Rules"}


def fingerprint(problem: Problem, settings: Settings) -> str:
    """Of a problem from `build_problem`. Data outside a store takes one pass."""
    oracle = problem.oracle
    assert isinstance(oracle, OutcomeOracle)
    linear_part = [problem.constraints, problem.cost, problem.constant]
    parts: list[Any] = [settings, *linear_part, problem.terms, problem.guess]
    for group in oracle.groups:
        parts += [_content(group, oracle), {term: plan.tables for term, plan in group.plans.items()}]
        selections = [weights.selection for weights in group.weights.values()]
        parts += [selection and (selection.block, selection.columns) for selection in selections]
        for call in group.calls:
            inputs = [(part.block, part.columns, part.place.cells) for part in call.inputs]
            parts += [call.function, call.variables, inputs]
    if problem.discrete is not None:
        parts.append(replace(problem.discrete, lower=np.zeros(0), upper=np.zeros(0)))  # those come from an LP
    if not problem.known_convex:
        parts.append(_probe(problem))
    digest = hashlib.sha256()
    for piece in _describe(parts, set()):
        digest.update(len(piece).to_bytes(8, "little") + piece)
    return digest.hexdigest()


def _content(group: Group, oracle: OutcomeOracle) -> Any:
    source = group.layout.source
    if all(isinstance(array, StoredRows) for array in source.arrays):
        return [(array.store.digest, array.probabilities) for array in source.arrays], group.layout.kept
    return oracle.engine.reduce(source, _chunk_digest)


def _chunk_digest(chunk: DataChunk) -> bytes:
    digest = hashlib.sha256(repr([(block.shape, block.dtype.str) for block in chunk.blocks]).encode())
    for block in chunk.blocks:
        digest.update(np.ascontiguousarray(block).data)
    return digest.digest()


def _probe(problem: Problem) -> Any:
    """The means and slopes at the solver's first point, for what a function reads from elsewhere."""
    scale = _probe_scale(problem.constraints)
    if conflict(problem.constraints, scale):
        return None
    w = nearest(problem.constraints, scale, np.zeros(len(scale)) if problem.guess is None else problem.guess)
    a = np.ones(sum(term.size for term in problem.terms))
    try:
        return problem.oracle.aggregate(Query(w, a, np.full(len(problem.terms), -np.inf)))
    except OutsideDomainError:  # the solver's own scale can lead it to another first point
        return None


def _probe_scale(linear: LinearConstraints) -> Floats:
    """The variables' sizes by their smallest bound or right-hand side, as the checkpoint format fixes it."""
    ends = np.abs(np.nan_to_num([linear.row_lower, linear.row_upper], posinf=0.0, neginf=0.0)).max(axis=0)
    entries = np.abs(linear.matrix)
    by_row = np.divide(ends[:, np.newaxis], entries, out=np.zeros_like(entries), where=entries > 0)
    by_bound = np.abs(np.nan_to_num([linear.lower, linear.upper], posinf=0.0, neginf=0.0)).max(axis=0)
    sizes = np.vstack([by_bound, by_row])
    least = np.where(sizes > 0, sizes, np.inf).min(axis=0)
    return np.where(np.isfinite(least), least, 1.0)


def _describe(value: Any, seen: set[int]) -> Iterator[bytes]:
    """Bytes that are the same for equal values in any process. A function is its code and what it names."""
    yield _STORED_NAMES.get(type(value), type(value).__name__).encode()
    if isinstance(value, np.ndarray) and value.dtype != object:
        yield from (repr((value.shape, value.dtype.str)).encode(), value.tobytes())
    elif value is None or isinstance(value, str | bytes | int | float | np.generic):
        yield repr(value).encode()
    elif isinstance(value, ModuleType | type):
        yield value.__name__.encode()
    elif isinstance(value, list | tuple):
        yield str(len(value)).encode()
        for item in value:
            yield from _describe(item, seen)
    elif id(value) not in seen:  # a function may name itself
        yield from _describe(_parts(value), seen | {id(value)})


def _parts(value: Any) -> Any:
    value = getattr(value, "py_func", value)  # compiled by Numba
    if isinstance(value, FunctionType):
        namespace = value.__globals__
        named = {name: namespace[name] for name in _names(value.__code__) if name in namespace}
        own = {name: part for name, part in named.items() if not _imported(part, value.__module__)}
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__code__, value.__defaults__, value.__kwdefaults__, cells, own
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    code = vars(type(value)).get("__call__")
    code = code if isinstance(code, FunctionType) else None
    if is_dataclass(value):
        return code, [getattr(value, part.name) for part in fields(value)]
    if code is not None and hasattr(value, "__dict__"):
        return code, vars(value)
    try:
        return code, pickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(
            f"checkpoint: a function uses a {type(value).__name__}, whose changes could not be noticed."
        ) from error


def _imported(value: Any, module: str) -> bool:
    return isinstance(value, FunctionType) and value.__module__ != module


def _names(code: CodeType) -> list[str]:
    nested = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [*code.co_names, *(name for inner in nested for name in _names(inner))]
