"""The commands that only a CDO has: bcdf calibrate and bcdf validate."""

import argparse
import json
from typing import TYPE_CHECKING

from bcdf.cli import session as common
from bcdf.cli.session import Session, add_table_format, config_source, positive, table_format

if TYPE_CHECKING:
    from bcdf.runs.validate import Validated


def calibrate_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config", metavar="CONFIG", help="a CDO config with the index's pool, periods and interest rate"
    )
    parser.add_argument(
        "--quotes",
        required=True,
        metavar="FILE",
        help="a table of attachment, detachment, running_bp and upfront",
    )
    parser.add_argument(
        "--fit", choices=["mixture"], help="also fit a market factor that prices all the tranches at once"
    )
    parser.add_argument(
        "--index-spread",
        type=float,
        metavar="BP",
        help="scale the names' hazard rates to the index's own quote",
    )
    parser.add_argument("--json", action="store_true", help="print the answer as JSON")
    parser.add_argument(
        "--out", metavar="DIR", help="also write the answer there, with a page that draws the skew"
    )
    common.add_overrides(parser, "scenarios.periods_per_year=4")
    add_table_format(parser)


def calibrate_command(arguments: argparse.Namespace, session: Session) -> int:
    """Imply correlations, or fit a mixture copula, from the quotes of index tranches."""
    from bcdf.cdo.report.correlation import correlation_text
    from bcdf.cli.summary import shown_path
    from bcdf.runs.calibrate import PAGE, imply_correlations, write_correlations
    from bcdf.runs.config import ConfigSource, parse_settings
    from bcdf.runs.folder import CALIBRATION

    source = ConfigSource(arguments.config, parse_settings(arguments.set))
    options, fit, spread = table_format(arguments), arguments.fit, arguments.index_spread
    document = imply_correlations(source, arguments.quotes, options, session.emit, fit, spread)
    files = f"--out DIR writes {CALIBRATION}, and {PAGE} with a chart."
    if arguments.out is not None:
        write_correlations(document, arguments.out)
        files = f"In {shown_path(arguments.out)}: {CALIBRATION}, {PAGE}"
    text = json.dumps(document, indent=2) if arguments.json else f"{correlation_text(document)}\n\n{files}"
    session.say(text)
    return 0


def validate_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config", metavar="DIR", help="the folder of a run; or a config, with a typed structure"
    )
    parser.add_argument("--level", type=float, default=0.95, help="of the intervals (default: %(default)s)")
    parser.add_argument(
        "--strict", action="store_true", help="exit with 3 unless every limit is shown to hold"
    )
    parser.add_argument(
        "--allow-changed", action="store_true", help="use today's inputs if they have changed since the run"
    )
    parser.add_argument(
        "--out", metavar="DIR", help="where to write (default: the run's folder, or its what-if)"
    )
    parser.add_argument(
        "--market",
        metavar="DIR",
        help="price the structure under the names' spreads and the mixture that `bcdf calibrate` wrote there",
    )
    common.add_settings(parser)

    group = parser.add_argument_group("a general problem", "Without --data, its holdout is used.")
    group.add_argument(
        "--data",
        action="append",
        default=[],
        type=_named_file,
        metavar="NAME=FILE",
        help="a second table or store for data.NAME; may be repeated",
    )

    group = parser.add_argument_group("a CDO's scenarios")
    group.add_argument("--count", type=positive, metavar="N", help="default: the deal's, or 1000000 if more")
    group.add_argument(
        "--seed", type=int, help="default: the deal's. No seed repeats the optimiser's scenarios"
    )
    group.add_argument("--scenarios", metavar="FILE", help="a second table or store of default times instead")
    group.add_argument(
        "--model-scenarios",
        action="append",
        default=[],
        type=_named_file,
        metavar="NAME=FILE",
        help="the same for one of the config's other models; may be repeated",
    )
    group.add_argument("--zero-means-survival", choices=("true", "false"), help="default: as in the config")

    group = parser.add_argument_group("a typed structure", "What is left out is taken from the run.")
    group.add_argument("--structure", metavar="FILE", help="TOML, with [weights] and [attachments]")
    group.add_argument("--weights", metavar="FILE", help="a table like a run's weights.csv")
    group.add_argument("--attachments", metavar="FILE", help="a table like a run's attachments.csv")
    add_table_format(parser)


def _named_file(text: str) -> tuple[str, str]:
    name, _, file = text.partition("=")
    if not name or not file:
        raise argparse.ArgumentTypeError(f"expected NAME=FILE, such as stress=second.csv, not {text!r}")
    return name, file


def validate_command(arguments: argparse.Namespace, session: Session) -> int:
    """Test a decision or a CDO structure on other scenarios, and price a CDO's tranches."""
    from bcdf.runs.tested_structure import StructureFiles
    from bcdf.runs.validate import ValidationRequest, validate

    source, options = config_source(arguments), table_format(arguments)
    zero = arguments.zero_means_survival
    request = ValidationRequest(
        source,
        StructureFiles(arguments.structure, arguments.weights, arguments.attachments, options),
        count=arguments.count,
        seed=arguments.seed,
        scenarios=arguments.scenarios,
        zero_means_survival=None if zero is None else zero == "true",
        level=arguments.level,
        allow_changed=arguments.allow_changed,
        out=arguments.out,
        model_scenarios=dict(arguments.model_scenarios),
        market=arguments.market,
        data=dict(arguments.data),
    )
    validated = validate(request, session.emit)
    session.warn(validated.document["warnings"])
    session.say("\n\n".join(_paragraphs(validated)))
    if arguments.strict and validated.document["verdict"] not in ("holds", "priced", "measured"):
        session.complain("Not every limit and rule is shown to hold.")
        return 3
    return 0


def _paragraphs(validated: "Validated") -> list[str]:
    from bcdf.cdo.report import validation as shown
    from bcdf.cli.summary import shown_path
    from bcdf.report.sheets import exhibit_lines, pair_lines
    from bcdf.report.text import printable
    from bcdf.report.validation import decision_text
    from bcdf.runs.folder import VALIDATION

    document = validated.document
    written = (
        f"In {shown_path(validated.folder or '')}: {', '.join([VALIDATION, *document.get('files', ())])}"
    )
    if document["kind"] != "cdo":
        return [decision_text(document), written]
    lines = [shown.conclusion(document)]
    if document["subject"] != "result":
        lines.append(shown.origin(document))
    tables = ["\n".join(exhibit_lines(table)) for table in shown.findings(document)]
    paragraphs = ["\n".join(map(printable, lines)), *tables]
    paragraphs.append("\n".join(["Out of sample", *pair_lines(shown.economics_lines(document))]))
    if document["subject"] == "result" and document["verdict"] != "holds":
        advice = "To leave a margin, solve again with --set structure.confidence=0.95."
        if document["config"]["structure"]["confidence"] is not None:
            advice = "More scenarios narrow the intervals. A higher structure.confidence leaves more margin."
        paragraphs.append(advice)
    if validated.folder is None:
        return [*paragraphs, "Nothing was written. --out DIR keeps these figures, with a report."]
    return [*paragraphs, written]
