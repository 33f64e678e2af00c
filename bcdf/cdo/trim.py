"""The lowest attachments of a given shape whose default probabilities meet their limits."""

from collections.abc import Sequence

import numpy as np

from bcdf.cdo import passes
from bcdf.cdo.deal import Deal, Structure
from bcdf.cdo.kernel import DefaultLists
from bcdf.cdo.passes import ListSource
from bcdf.engine.base import Engine
from bcdf.risk.aggregate import Floats

_BINS, _ROUNDS = 4096, 3
_CUSHION = 1e-9  # an attachment lies this far above the largest loss that it absorbs


def trim(
    deal: Deal, structure: Structure, a: Floats, samples: Sequence[tuple[ListSource, Floats]], engine: Engine
) -> Structure:
    """Each sample comes with the default probability that each tranche may have on it.

    A tranche's attachments move together, each in proportion to 1 / a_t, until no more scenarios may default.
    Then each falls to the largest loss among the scenarios that do not.
    """
    loss, x = structure.weights * deal.loss_given_default, structure.attachments
    speeds = np.ones_like(a) if deal.flat else a / a.min(axis=1, keepdims=True)
    shifts = np.max(
        [_least_shifts(source, engine, loss, x, speeds, allowed) for source, allowed in samples], axis=0
    )
    absorbed = np.max(
        [engine.reduce(source, _absorbed, loss, x, speeds, shifts, combine=_larger) for source, _ in samples],
        axis=0,
    )
    attachments = np.minimum(np.maximum.accumulate(absorbed) + _CUSHION, 1.0)
    return deal.structure(deal.decision(Structure(structure.weights, attachments)))


def _least_shifts(
    source: ListSource, engine: Engine, loss: Floats, x: Floats, speeds: Floats, allowed: Floats
) -> Floats:
    """An upper quantile of each tranche's worst excess, by finer and finer histograms."""
    low, high = np.full(len(x), -1.001), speeds.max(axis=1)
    for _ in range(_ROUNDS):
        edges = np.linspace(low, high, _BINS + 1).T
        above = engine.reduce(source, _above, loss, x, speeds, edges)
        first = np.maximum((above <= allowed[:, np.newaxis] * (1 + 1e-12)).argmax(axis=1), 1)
        low, high = (edges[np.arange(len(x)), first + side] for side in (-1, 0))
    return high


def _larger(left: Floats, right: Floats) -> Floats:
    return np.maximum(left, right)


def _worst(losses: Floats, x: Floats, speeds: Floats) -> Floats:
    return ((losses - x[:, np.newaxis]) * speeds[:, np.newaxis]).max(axis=0)


def _above(chunk: DefaultLists, loss: Floats, x: Floats, speeds: Floats, edges: Floats) -> Floats:
    losses = passes.losses(chunk, loss, x.shape[1]).T.copy()
    cells = [
        np.searchsorted(ends, _worst(losses, *tranche))
        for ends, *tranche in zip(edges, x, speeds, strict=True)
    ]
    mass = np.array([np.bincount(cell, chunk.probabilities, _BINS + 2) for cell in cells], dtype=float)
    return mass[:, :0:-1].cumsum(axis=1)[:, ::-1]


def _absorbed(chunk: DefaultLists, loss: Floats, x: Floats, speeds: Floats, shifts: Floats) -> Floats:
    losses = passes.losses(chunk, loss, x.shape[1]).T.copy()
    safe = [_worst(losses, *tranche) <= shift for shift, *tranche in zip(shifts, x, speeds, strict=True)]
    return np.array([losses.max(axis=1, where=kept, initial=0.0) for kept in safe])
