"""bcdf run"""

import argparse

from bcdf.cli import options
from bcdf.cli.session import Session

SUMMARY = "Solve a config. The same command resumes a run that was stopped."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config(parser, "DIR", "the folder for the result, checkpoints and scenarios")
    options.add_no_prefect(parser)
    parser.add_argument("--warm-start", metavar="DIR", help="start from the answer of an earlier run")
    parser.add_argument(
        "--fresh", action="store_true", help="ignore the checkpoint in --out, and solve again"
    )


def execute(arguments: argparse.Namespace, session: Session) -> int:
    from bcdf.cli.summary import conclude
    from bcdf.runs.solve import solve

    source, host = options.config_source(arguments), options.host_for(arguments, session)
    outcome = solve(source, arguments.out, host, warm_start=arguments.warm_start, fresh=arguments.fresh)
    if outcome.reused:
        session.say("The folder already holds the answer for this config and data. --fresh solves again.\n")
    return conclude(outcome, session)
