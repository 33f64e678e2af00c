"""Reading a pool: one row for each name, with the caps on names, obligors and sectors."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bcdf.credit.pool.columns import PoolFile
from bcdf.credit.pool.config import PoolSection
from bcdf.credit.pool.default_probabilities import par_spreads, read_points, read_quotes
from bcdf.credit.pool.obligors import RowLabels, read_labels, warn_of_groups
from bcdf.credit.pool.pool import Pool, Vector
from bcdf.credit.pool.rating_table import read_ratings
from bcdf.credit.pool.rules import read_rules
from bcdf.errors import InputError, suggestion
from bcdf.events import Emit, Notice, ignore
from bcdf.limits import check_size
from bcdf.scenarios.layout import total_weight
from bcdf.scenarios.tables.cells import is_missing
from bcdf.scenarios.tables.labels import matcher, one_spelling

_USUAL_RECOVERY = 0.4
_LGD = re.compile(r"lgd|loss.?given.?default", re.IGNORECASE)
_WEIGHT_ROUNDING = 0.01  # weights that sum to 1 within this were rounded, and are scaled


def read_pool(
    section: PoolSection, emit: Emit = ignore, interest_rate: float = 0.0, only: Sequence[str] | None = None
) -> Pool:
    """`interest_rate` is the deal's. It discounts the swaps of names that are quoted upfront.

    `only` has the names of an earlier reading of the file, which this one must have too, and no others.
    """
    file = PoolFile(section, emit)
    table, labels = file.table, read_labels(file, emit)
    names, quotes, recovery = labels.names, read_quotes(file, emit), _recovery(file, emit)
    spreads = par_spreads(file, quotes, names, recovery, interest_rate, emit)
    rating_table = read_ratings(section.ratings, emit)
    points = read_points(file, spreads, rating_table, emit)

    lacking = {"spread": np.isnan(quotes.running_bp), "recovery": np.isnan(recovery)}
    if quotes.upfronts is not None:
        lacking = {"upfront": np.isnan(quotes.upfronts) & lacking["spread"], **lacking}
    if points is not None:
        lacking["rating" if section.curves == "ratings" else "curve"] = np.array([not row for row in points])
    rows = _quoted_rows(file, names, lacking, emit) if only is None else _rows_of(file, names, lacking, only)
    check_size("names", len(rows), table.file)

    cap_column = file.require("max_weight") if section.units.max_weight else file.find("max_weight")
    own_caps = [math.nan] * len(names)
    if cap_column is not None:
        own_caps = file.numbers(cap_column, "max_weight").shares("a cap")
    name_caps, obligor_caps = _caps(section, labels, own_caps, emit)
    obligors = _take(labels.obligors or names, rows)
    shared = [obligor for obligor, count in Counter(obligors).items() if count > 1]
    sectors = _sectors(file, rows, emit)
    held_sectors = None if sectors is None else _take(sectors, rows)
    sector_caps = _sector_caps(section, sectors or (), emit)
    converted = {"spread_bp": _vector(spreads, rows), "recovery": _vector(recovery, rows)}
    pool = Pool(
        section=section,
        names=_take(names, rows),
        places=tuple(table.place(row) for row in rows),
        spread_bp=converted["spread_bp"],
        recovery=converted["recovery"],
        sectors=held_sectors,
        caps=_vector(name_caps, rows),
        sector_caps={sector: cap for sector, cap in sector_caps.items() if sector in (held_sectors or ())},
        fixed_weights=_fixed_weights(file, rows, emit),
        loadings=_loadings(file, "loading", rows),
        sector_loadings=_loadings(file, "sector_loading", rows),
        points=None if points is None else _take(points, rows),
        rating_table=rating_table,
        dropped=_take(names, sorted(set(range(len(names))) - set(rows))),
        obligors=obligors if shared else None,
        obligor_caps={one: obligor_caps[one] for one in sorted(shared) if obligor_caps[one] < 1},
        quoted_upfront=tuple(names[row] for row in rows if quotes.is_upfront(row)),
        rules=read_rules(file, rows, converted, emit),
        holdings=_holdings(file, names),
        unread=file.unread,
    )
    file.report(emit)
    if section.columns.obligor is None:
        warn_of_groups(file, labels, sectors, emit)
    for row in np.flatnonzero(pool.loss_given_default < 0):
        raise InputError(
            f"{pool.places[row]}: pool.recovery_multiplier = {section.recovery_multiplier:g} takes the "
            f"recovery of {pool.names[row]!r} from {pool.recovery[row]:g} to over 1."
        )
    if shared:
        _check_obligors(pool, table.file, emit)
    return pool


def by_label(
    values: Mapping[str, float], labels: Iterable[str], key: str, what: str, suggested: Iterable[str] = ()
) -> dict[str, float]:
    """A config table with its keys spelled as the pool file spells them. An unknown one is refused."""
    known, matched = list(dict.fromkeys(labels)), {}
    match = matcher(known)
    for label, value in values.items():
        if (spelling := match(label)) is None:
            hint = suggestion(label, dict.fromkeys([*known, *suggested]))
            raise InputError(f"{key}: the pool has no {what} {label!r}.{hint}")
        if spelling in matched:
            raise InputError(f"{key}: the {what} {spelling!r} is given twice.")
        matched[spelling] = value
    return matched


def _caps(
    section: PoolSection, labels: RowLabels, column: Sequence[float], emit: Emit
) -> tuple[list[float], dict[str, float]]:
    """The cap on each row, and on each obligor's total.

    `pool.max_weight` applies to both, `pool.caps` to whichever it names, and the file's `column` to rows. NaN
    in it is no cap. The least cap holds.
    """
    obligors = labels.obligors or labels.names
    as_obligor, as_name = matcher(obligors), matcher(labels.names)
    given = {label: cap for label, cap in section.caps.items() if as_obligor(label)}
    of_obligors = by_label(given, obligors, "pool.caps", "name")
    given = {label: cap for label, cap in section.caps.items() if as_name(label) or label not in given}
    of_names = by_label(given, labels.names, "pool.caps", "name", suggested=obligors)
    totals = {obligor: min(section.max_weight, of_obligors.get(obligor, 1.0)) for obligor in obligors}
    caps = []
    for name, obligor, own in zip(labels.names, obligors, column, strict=True):
        caps.append(min(own if own < 1 else 1.0, totals[obligor], of_names.get(name, 1.0)))
    in_force = totals | dict(zip(labels.names, caps, strict=True))
    for label in (label for label, cap in (of_obligors | of_names).items() if cap > in_force[label]):
        text = f"pool.caps: {label!r} stays capped at {in_force[label]:g}, as the least cap holds."
        emit(Notice(text, warning=True))
    return caps, totals


def _sector_caps(section: PoolSection, sectors: Iterable[str], emit: Emit) -> dict[str, float]:
    """The least of `pool.max_sector_weight` and `pool.sector_caps`, for each sector that has either."""
    known = sorted(set(sectors))
    given = by_label(section.sector_caps, known, "pool.sector_caps", "sector")
    if (cap := section.max_sector_weight) is None:
        return dict(sorted(given.items()))
    for sector in (sector for sector in given if given[sector] > cap):
        text = f"pool.sector_caps: {sector!r} stays capped at {cap:g}, as the least cap holds."
        emit(Notice(text, warning=True))
    return {sector: min(cap, given.get(sector, 1.0)) for sector in known}


def _check_obligors(pool: Pool, file: str, emit: Emit) -> None:
    """An obligor has one latent variable in the copula, so its names cannot differ in what drives that."""
    assert pool.obligors is not None
    for role, loadings in (("loading", pool.loadings), ("sector_loading", pool.sector_loadings)):
        for row in np.flatnonzero(loadings is not None and loadings != loadings[pool.lead_rows]):
            raise InputError(
                f"{pool.places[row]}: {pool.names[row]!r} has another {role} than "
                f"{pool.names[pool.lead_rows[row]]!r}, though both belong to {pool.obligors[row]!r}. Give "
                "them the same, or set pool.columns.obligor = false."
            )
    sectors = np.array(pool.sectors or pool.obligors)
    for row in np.flatnonzero(sectors != sectors[pool.lead_rows])[:1]:
        text = (
            f"{pool.places[row]}: the names of {pool.obligors[row]!r} are in different sectors. Sector caps "
            f"count each in its own, and a sector factor puts them all in {sectors[pool.lead_rows[row]]}."
        )
        emit(Notice(text, warning=True))
    text = (
        f"{file}: the {len(pool.names):,} names belong to {len(set(pool.obligors)):,} obligors. Those of one "
        "obligor default together and share its cap. pool.columns.obligor changes that."
    )
    emit(Notice(text))


def _take(values: Sequence[Any], rows: Sequence[int]) -> tuple[Any, ...]:
    return tuple(values[row] for row in rows)


def _vector(values: Sequence[float], rows: Sequence[int]) -> Vector:
    vector = np.array(_take(values, rows), dtype=np.float64)
    vector.flags.writeable = False
    return vector


def _recovery(file: PoolFile, emit: Emit) -> list[float]:
    given, count = file.section.recovery, len(file.table.rows)
    if given is not None:
        emit(Notice(f"{file.table.file}: every name recovers {given:g}, as pool.recovery says."))
        return [given] * count
    if file.section.columns.lgd is not None:
        lgd = file.require("lgd")
        emit(Notice(f"{file.table.file}: each recovery is 1 less the {file.table.header[lgd]!r}."))
        losses = file.numbers(lgd, "recovery").shares("a loss given default", seldom_small=True)
        return [round(1 - loss, 15) for loss in losses]
    column = file.require("recovery") if file.section.units.recovery else file.find("recovery")
    if column is not None:
        if _LGD.search(header := file.table.header[column]):
            text = (
                f"{file.table.file}: {header!r} was read as the recovery, as pool.columns.recovery says. If "
                "it is the loss given default, name it in pool.columns.lgd: the recovery is 1 - LGD."
            )
            emit(Notice(text, warning=True))
        return file.numbers(column, "recovery").shares("a recovery", seldom_small=True)
    for header in file.table.header:
        if "recov" in header.casefold() or _LGD.search(header):
            raise InputError(
                f"{file.table.file}: the column {header!r} may bear on recovery. Name it in "
                "pool.columns.recovery if it holds recovery rates, or in pool.columns.lgd if it holds losses "
                "given default. If it holds neither, give one rate for all names in pool.recovery."
            )
    text = f"there is no recovery column, so every name recovers {_USUAL_RECOVERY:g}"
    emit(Notice(f"{file.table.file}: {text}. pool.columns.recovery or pool.recovery changes that."))
    return [_USUAL_RECOVERY] * count


def _quoted_rows(
    file: PoolFile, names: Sequence[str], lacking: Mapping[str, NDArray[np.bool_]], emit: Emit
) -> list[int]:
    unquoted = np.any(list(lacking.values()), axis=0)
    dropped = np.flatnonzero(unquoted).tolist()
    if dropped and not file.section.drop_unquoted:
        row = dropped[0]
        what = next(what for what, lacks in lacking.items() if lacks[row])
        others = f" {len(dropped) - 1} more names lack a quote." if len(dropped) > 1 else ""
        raise InputError(
            f"{file.place(row, what)}: {names[row]!r} has no {what}.{others} "
            "Set pool.drop_unquoted = true to leave such names out."
        )
    if len(dropped) == len(names):
        raise InputError(f"{file.table.file}: no name is quoted, so pool.drop_unquoted leaves none.")
    if dropped:
        places = {row: file.table.place(row).removeprefix(f"{file.table.file}, ") for row in dropped}
        listed = ", ".join(f"{names[row]!r} ({place})" for row, place in places.items())
        emit(Notice(f"{file.table.file}: left out as unquoted: {listed}.", warning=True))
    return np.flatnonzero(~unquoted).tolist()


def _rows_of(
    file: PoolFile, names: Sequence[str], lacking: Mapping[str, NDArray[np.bool_]], wanted: Sequence[str]
) -> list[int]:
    rows = np.flatnonzero(np.isin(names, wanted))
    for what, lacks in lacking.items():
        for row in rows[lacks[rows]]:
            raise InputError(f"{file.place(row, what)}: {names[row]!r} has no {what}.")
    return rows.tolist()


def _sectors(file: PoolFile, rows: Sequence[int], emit: Emit) -> list[str] | None:
    """None unless every name has a sector. That is an error only where the config asks for sectors."""
    needed = file.section.caps_sectors or bool(file.section.columns.sector)
    column = file.require("sector") if needed else file.find("sector", needed=False)
    if column is None:
        return None
    texts = file.table.texts(column)
    for row in (row for row in rows if is_missing(texts[row])):
        text = f"{file.table.place(row, column)}: the sector is missing"
        if needed:
            raise InputError(f"{text}.")
        emit(Notice(f"{text}, so sectors are not used."))
        return None
    return one_spelling(texts)


def _fixed_weights(file: PoolFile, rows: Sequence[int], emit: Emit) -> Vector | None:
    if file.section.fixed is None:
        return None
    weights = [1.0] * len(file.table.rows) if file.section.fixed == "equal" else _weight_column(file, rows)
    total = total_weight(_take(weights, rows))
    if math.isinf(total):
        raise InputError(f"{file.table.file}: the sum of the weights overflows. Use a larger unit.")
    if total == 0:
        raise InputError(f"{file.table.file}: no quoted name has any weight.")
    if file.section.fixed == "column" and abs(total - 1) > 1e-9:
        emit(Notice(f"{file.table.file}: the weights sum to {total:g}, and were scaled to sum to 1."))
    return _vector([weight / total for weight in weights], rows)


def _holdings(file: PoolFile, names: Sequence[str]) -> dict[str, float] | None:
    """An empty cell is a name that may be bought, and is not held."""
    if file.section.holdings is None:
        return None
    texts = file.table.texts(file.require("weight"))
    rows = [row for row, text in enumerate(texts) if text]
    weights = _take(_weight_column(file, rows), rows)
    if not 0 < (total := total_weight(weights)) < math.inf:
        raise InputError(f"{file.table.file}: the holdings sum to {total:g}, so they give no weights.")
    return {names[row]: weight / total for row, weight in zip(rows, weights, strict=True)}


def _weight_column(file: PoolFile, rows: Sequence[int]) -> list[float]:
    column = file.require("weight")
    amounts = file.section.units.weight == "amount"
    if amounts:
        weights = [cell.fraction for cell in file.table.numbers(column)]
    else:
        weights = file.numbers(column, "weight").shares("a weight", may_be_amounts=True)
    for row in (row for row in rows if not 0 <= weights[row] < math.inf):
        raise InputError(f"{file.table.place(row, column)}: the pool needs a weight of 0 or more here.")
    if not amounts and abs((total := np.nansum(weights)) - 1) > _WEIGHT_ROUNDING:
        raise InputError(
            f"{file.table.file}, column {file.table.header[column]!r}: the weights sum to {total:g}, not 1. "
            'Set pool.units.weight to "percent", or to "amount" to scale them.'
        )
    return weights


def _loadings(file: PoolFile, role: str, rows: Sequence[int]) -> Vector | None:
    column = file.find(role)
    if column is None:
        return None
    cells = file.table.numbers(column)
    for row in (row for row in rows if not abs(cells[row].fraction) <= 1):
        raise InputError(
            f"{file.table.place(row, column)}: a loading must lie between -1 and 1, not {cells[row].text!r}. "
            f"pool.columns.{role} = false leaves the column unread."
        )
    return _vector([cell.fraction for cell in cells], rows)
