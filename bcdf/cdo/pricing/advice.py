"""Which of the implied correlations to put in a config, and what that one number leaves out.

A buffered limit is decided by the pool's expected loss above a point K: the lowest attachment that meets a
limit p is the least, over K, of K + E[L - K]+ / p. The base correlation at K is the one that gives the
market's value of E[L - K]+. So a limit calls for the base correlation of the K that attains that least value.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bcdf.cdo.pricing.implied import ImpliedTranche, TranchePricer, best_fit, price_in_words

_NO_SKEW = 0.005
_MARKET = (
    "These correlations are the market's price of joint defaults for this pool and maturity, risk premium "
    "included. They are no estimate of how often names will default together, and they hold only under the "
    "copula that implied them."
)


@dataclass(frozen=True)
class Advice:
    correlation: float | None  # None if the quotes imply none
    by_limit: dict[
        str, dict[str, float]
    ]  # for each tranche with a limit: it, its point K and K's correlation
    paragraphs: list[str]


def advise(pricer: TranchePricer, implied: Sequence[ImpliedTranche], limits: Mapping[str, float]) -> Advice:
    """`limits` has the limit of each of the config's own tranches that has one."""
    known = sorted(
        (one.quote.detachment, one.base_correlation) for one in implied if one.base_correlation is not None
    )
    skew = dict(known)
    if not skew:
        return _without_base(pricer, implied)

    def lowest_attachment(point: float, limit: float) -> float:
        above = pricer.pool.expected_losses[-1] - pricer.capped_loss(point, skew[point])[-1]
        return float(point + above / limit)

    by_limit = {}
    for name, limit in limits.items():
        _, point = min((lowest_attachment(point, limit), point) for point in skew)
        by_limit[name] = {"limit": limit, "point": point, "correlation": skew[point]}
    if limits:
        tightest = min(limits, key=limits.__getitem__)
        point = by_limit[tightest]["point"]
        reason = f"the quoted point nearest to where the tail of the tightest limit ({tightest}) begins"
    else:
        point, reason = max(skew), "the most senior point that has one"
    choice = (
        f"Put scenarios.correlation = {skew[point]:.3f} in the config. That is the base correlation at "
        f"{_percent(point)}, {reason}. A limit depends on the expected loss above such a point, and the base "
        "correlation gives that its market value."
    )
    return Advice(round(skew[point], 3), by_limit, [choice, _left_out(pricer, implied, skew, point), _MARKET])


def _without_base(pricer: TranchePricer, implied: Sequence[ImpliedTranche]) -> Advice:
    solved = [one.quote for one in implied if one.compound_roots]
    if not solved:
        text = (
            "No quote implies a correlation, so none can be advised. Check that the pool, the periods and "
            "the quotes are of one index, maturity and day, and that upfronts are those paid by the buyer of "
            "protection."
        )
        return Advice(None, {}, [text])
    correlation, _ = best_fit(pricer, solved)
    text = (
        f"Put scenarios.correlation = {correlation:.3f} in the config, for want of better: it comes nearest "
        "to the quotes that have a compound correlation. One correlation leaves out the skew, and senior "
        "limits usually need a higher one. Base correlations would show that. They need a first tranche "
        "with a root, and quotes that join up from it."
    )
    return Advice(round(correlation, 3), {}, [text, _MARKET])


def _left_out(
    pricer: TranchePricer, implied: Sequence[ImpliedTranche], skew: Mapping[float, float], point: float
) -> str:
    chosen = skew[point]
    if len(skew) == 1:
        return (
            "A single correlation leaves out the skew, which one point cannot show. Base correlations "
            "usually rise with the point, so this one probably understates the losses far above "
            f"{_percent(point)}."
        )
    if max(skew.values()) - min(skew.values()) < _NO_SKEW:
        return "The base correlations show no skew, so a single correlation leaves out nothing that they say."
    first, last = min(skew), max(skew)
    text = (
        f"A single correlation leaves out the skew: the base correlation is {skew[first]:.3f} at "
        f"{_percent(first)} and {skew[last]:.3f} at {_percent(last)}."
    )
    for sign, verb, effect in ((1, "overstates", "cautious"), (-1, "understates", "too lenient")):
        if points := [_percent(other) for other in skew if sign * (chosen - skew[other]) > _NO_SKEW]:
            text += (
                f" At {chosen:.3f} the model {verb} the expected losses above {', '.join(points)}, so limits "
                f"whose tails begin there are {effect}."
            )
    if point == last:
        text += f" The quotes say nothing of tails that begin above {_percent(last)}, which may need more."
    worst = max((one.quote for one in implied), key=lambda quote: abs(pricer.miss(quote, chosen, chosen)))
    return (
        f"{text} One number does not price the tranches: it gives {worst.name} "
        f"{price_in_words(worst, pricer.legs(worst, chosen, chosen))}, against the quoted {worst.price}."
    )


def _percent(point: float) -> str:
    return f"{100 * point:.6g}%"
