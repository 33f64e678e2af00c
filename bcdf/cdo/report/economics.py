"""A structure's expected losses and net cost in the report. Each takes an `Economics` as JSON data."""

from collections.abc import Mapping
from typing import Any

from bcdf.report.exhibits import Bar, Bars, KeyFigure, Text, Topic


def key_figures(figures: Mapping[str, Any]) -> list[KeyFigure]:
    equity = figures["equity_expected_loss"]
    note = "of the pool" + ("" if equity is None else f", and {equity:z.1%} of the equity")
    return [
        KeyFigure("Expected loss", f"{figures['pool_expected_loss']:z.2%}", note),
        KeyFigure("Net cost", f"{figures['net_bp']:z,.2f} bp", "the cost, plus losses, less income"),
    ]


def economics_topic(figures: Mapping[str, Any]) -> Topic:
    parts = {
        "Spreads paid to the tranches": figures["cost_bp"],
        "Losses of the pool": figures["discounted_losses_bp"],
        "Income of the pool": -figures["discounted_income_bp"],
        "Net cost": figures["net_bp"],
    }
    caption = (
        "Expected values in bp of pool notional, discounted from the end of each period. A name earns its "
        "spread in each period that it survives."
    )
    equity, in_full = figures["equity_expected_loss"], figures["cost_without_defaults_bp"]
    text = f"By maturity the pool is expected to lose {figures['pool_expected_loss']:z.2%} of its notional"
    if equity is not None:
        text += f", and the equity, which takes the first loss, {equity:z.1%} of its average notional"
    text += (
        f". If no name defaulted, the tranches would be paid {in_full:,.2f} bp. Defaults are expected to "
        f"cancel {in_full - figures['cost_bp']:z,.2f} bp of that, since a tranche is paid only on what is "
        "left of it."
    )
    bars = [Bar(label, value, f"{value:z,.2f} bp") for label, value in parts.items()]
    return Topic("Losses and income", [Text(text), Bars("The net cost and its parts", bars, caption)])
