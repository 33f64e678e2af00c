"""Answers are judged here by sorting, with no code of bcdf's or of a peer's."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def cvar(losses: Floats, tail: float) -> float:
    """The mean of the worst `tail` of equally likely losses."""
    worst = np.sort(losses)[::-1]
    shares = np.clip(tail * len(worst) - np.arange(len(worst)), 0, 1)
    return float(shares @ worst / shares.sum())


def bpoe(losses: Floats) -> float:
    """The largest share of the worst losses whose mean is not negative."""
    worst = np.sort(losses)[::-1]
    sums = np.cumsum(worst)
    whole = int((sums >= 0).sum())
    return (
        whole / len(worst)
        if whole in (0, len(worst))
        else float(whole - sums[whole - 1] / worst[whole]) / len(worst)
    )


def deal_figures(deal: dict[str, Floats], weights: Floats, attachments: Floats) -> tuple[float, float]:
    """The cost of a structure, and the largest relative breach of a bPOE limit or of the pool's rules."""
    periods = np.arange(1, attachments.shape[1] + 1)
    defaults, loss = deal["periods"], weights * deal["loss_given_default"]
    losses = np.column_stack([((defaults > 0) & (defaults <= t)) @ loss for t in periods])
    edges = np.vstack([0 * periods, attachments, 0 * periods + 1])
    cost = sum(
        spread * np.maximum(top - np.maximum(bottom, losses), 0).mean(axis=0) @ deal["discounts"]
        for spread, bottom, top in zip(deal["tranche_spreads"], edges[:-1], edges[1:], strict=True)
    )
    breaches = [
        bpoe((losses - x).max(axis=1)) / limit - 1
        for x, limit in zip(attachments, deal["limits"], strict=True)
    ]
    breaches += [1 - deal["spreads"] @ weights / deal["income"], abs(weights.sum() - 1), -weights.min()]
    return float(cost), float(max(breaches))
