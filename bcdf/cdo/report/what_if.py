"""The page of a validation that is not of a run's own result: a typed structure, or other inputs."""

from collections.abc import Mapping
from typing import Any

from bcdf.cdo.deal import Structure
from bcdf.cdo.model import CdoModel
from bcdf.cdo.passes import ListSource
from bcdf.cdo.report.economics import economics_topic, key_figures
from bcdf.cdo.report.loss_distribution import loss_distribution
from bcdf.cdo.report.structure import deal_line, structure_topic, weights_topic
from bcdf.cdo.report.terms import terms_topic
from bcdf.cdo.report.validation import key_figure, validation_topic
from bcdf.engine.base import Engine
from bcdf.report.exhibits import Exhibits, KeyFigure


def what_if_exhibits(
    model: CdoModel, structure: Structure, validation: Mapping[str, Any], engine: Engine
) -> Exhibits:
    deal, count, cost, run = model.deal, model.defaults.count, validation["cost_bp"], validation["run"]
    note = f"of pool notional in sample, and {cost['estimate']:,.2f} bp out of sample"
    figures = [KeyFigure("Cost", f"{cost['in_sample']:,.2f} bp", note)]
    if run and run["objective"] is not None:
        note = f"in sample. The run's result costs {run['cost_bp']:,.2f} bp"
        figures.append(KeyFigure("Against the run", f"{cost['in_sample'] - run['cost_bp']:+z,.2f} bp", note))
    figures += key_figures(validation["economics"])
    figures.append(KeyFigure("Pool income", f"{deal.pool.spread_bp @ structure.weights:,.2f} bp", "a year"))
    losses = loss_distribution(deal, structure.weights, ListSource(model.defaults), engine)
    topics = [
        structure_topic(deal, structure, losses, count),
        validation_topic(validation),
        economics_topic(validation["economics"]),
        weights_topic(deal, structure.weights),
        terms_topic(model.config, deal, count),
    ]
    title = "A typed-in CDO structure" if validation["typed"] else "A CDO structure under other inputs"
    return Exhibits(title, f"{deal_line(deal)}.", [*figures, key_figure(validation)], topics)


def origin(validation: Mapping[str, Any]) -> str:
    """Where the structure comes from, and that nothing was optimised."""
    run, given = validation["run"], " and ".join(validation["typed"].values())
    text = "The structure " + (
        f"was read from {given}" if given else f"is that of the run in {run['folder']}"
    )
    if given and run and run["objective"] is not None:
        text += f", with whatever that leaves out from the run in {run['folder']}"
    if run and run["fingerprint"] != validation["fingerprint"]:
        text += ", under other inputs or settings than the run's"
    return f"{text}. It was measured as it stands, and not optimised."
