"""The caps on a pool's weights, by name, by obligor and by sector."""

from collections.abc import Iterable, Mapping, Sequence

from bcdf.credit.pool.config import PoolSection
from bcdf.credit.pool.headers import label_key
from bcdf.credit.pool.obligors import RowLabels
from bcdf.errors import InputError, suggestion
from bcdf.events import Emit, Notice


def by_label(values: Mapping[str, float], labels: Iterable[str], key: str, what: str) -> dict[str, float]:
    """A config table with its keys spelled as the pool file spells them. An unknown one is refused."""
    spellings = {label_key(label): label for label in labels}
    matched = {}
    for label, value in values.items():
        spelling = spellings.get(label_key(label))
        if spelling is None:
            hint = suggestion(label, spellings.values())
            raise InputError(f"{key}: the pool has no {what} {label!r}.{hint}")
        if spelling in matched:
            raise InputError(f"{key}: the {what} {spelling!r} is given twice.")
        matched[spelling] = value
    return matched


def name_caps(
    section: PoolSection, labels: RowLabels, column: Sequence[float], emit: Emit
) -> tuple[list[float], dict[str, float]]:
    """The cap on each row, and on each obligor's total.

    `pool.max_weight` applies to both, `pool.caps` to whichever it names, and the file's `column` to rows. NaN
    in it is no cap. The least cap holds.
    """
    obligors = labels.obligors or labels.names
    spellings = by_label(section.caps, [*obligors, *labels.names], "pool.caps", "name")
    given = {label_key(label): cap for label, cap in spellings.items()}
    totals = {obligor: min(section.max_weight, given.get(label_key(obligor), 1.0)) for obligor in obligors}
    caps = []
    for name, obligor, own in zip(labels.names, obligors, column, strict=True):
        caps.append(min(own if own < 1 else 1.0, totals[obligor], given.get(label_key(name), 1.0)))
    in_force = totals | dict(zip(labels.names, caps, strict=True))
    for label in (label for label, cap in spellings.items() if cap > in_force[label]):
        text = f"pool.caps: {label!r} stays capped at {in_force[label]:g}, as the least cap holds."
        emit(Notice(text, warning=True))
    return caps, totals


def sector_caps(section: PoolSection, sectors: Iterable[str], emit: Emit) -> dict[str, float]:
    """The least of `pool.max_sector_weight` and `pool.sector_caps`, for each sector that has either."""
    known = sorted(set(sectors))
    given = by_label(section.sector_caps, known, "pool.sector_caps", "sector")
    if (cap := section.max_sector_weight) is None:
        return dict(sorted(given.items()))
    for sector in (sector for sector in given if given[sector] > cap):
        text = f"pool.sector_caps: {sector!r} stays capped at {cap:g}, as the least cap holds."
        emit(Notice(text, warning=True))
    return {sector: min(cap, given.get(sector, 1.0)) for sector in known}
