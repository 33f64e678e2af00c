"""bcdf recompute"""

import argparse

from bcdf.cli import options
from bcdf.cli.session import Session

SUMMARY = "Solve again, warm, if the config or its input files have changed, and report what changed."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config(parser, "DIR", "the folder for the dated runs and `latest`")
    options.add_keep_stores(parser)
    options.add_no_prefect(parser)


def execute(arguments: argparse.Namespace, session: Session) -> int:
    from bcdf.cli.summary import conclude, shown_path
    from bcdf.runs.recompute import recompute

    source, host = options.config_source(arguments), options.host_for(arguments, session)
    outcome = recompute(source, arguments.out, host, keep_stores=arguments.keep_stores)
    if outcome.reused:
        session.say(f"Nothing has changed since {shown_path(outcome.folder)}.")
        if outcome.status == "solved":
            return 0
    return conclude(outcome, session)
