"""bcdf calibrate"""

import argparse
import json

from bcdf.cli.import_table import add_table_format, table_format
from bcdf.cli.session import Session

SUMMARY = "Imply compound and base correlations from the quotes of index tranches."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config", metavar="CONFIG", help="a CDO config with the index's pool, periods and interest rate"
    )
    parser.add_argument(
        "--quotes",
        required=True,
        metavar="FILE",
        help="a table of attachment, detachment, running_bp and upfront",
    )
    parser.add_argument("--json", action="store_true", help="print the answer as JSON")
    parser.add_argument(
        "--out", metavar="DIR", help="also write the answer there, with a page that draws the skew"
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a config key, such as scenarios.periods_per_year=4; repeatable",
    )
    add_table_format(parser)


def execute(arguments: argparse.Namespace, session: Session) -> int:
    from bcdf.cdo.report.correlation import correlation_text
    from bcdf.cli.summary import shown_path
    from bcdf.runs.calibrate import DOCUMENT, PAGE, imply_correlations, write_correlations
    from bcdf.runs.config import ConfigSource, parse_settings

    source = ConfigSource(arguments.config, parse_settings(arguments.set))
    document = imply_correlations(source, arguments.quotes, table_format(arguments), session.emit)
    files = f"--out DIR writes {DOCUMENT}, and {PAGE} with a chart."
    if arguments.out is not None:
        write_correlations(document, arguments.out)
        files = f"In {shown_path(arguments.out)}: {DOCUMENT}, {PAGE}"
    session.say(
        json.dumps(document, indent=2) if arguments.json else f"{correlation_text(document)}\n\n{files}"
    )
    return 0
