"""The commands that solve: bcdf run, bcdf sweep and bcdf recompute."""

import argparse

from bcdf.cli.session import Session, add_config, add_keep_stores, add_no_prefect, config_source, launcher_for


def run_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser, "DIR", "the folder for the result, checkpoints and scenarios")
    add_no_prefect(parser)
    parser.add_argument("--warm-start", metavar="DIR", help="start from the answer of an earlier run")
    parser.add_argument(
        "--fresh", action="store_true", help="ignore the checkpoint in --out, and solve again"
    )


def run_command(arguments: argparse.Namespace, session: Session) -> int:
    """Solve a config. The same command resumes a run that was stopped."""
    from bcdf.cli.summary import conclude
    from bcdf.runs.solve import solve

    source, launcher = config_source(arguments), launcher_for(arguments, session)
    outcome = launcher.job(
        lambda: solve(source, arguments.out, launcher, warm_start=arguments.warm_start, fresh=arguments.fresh)
    )
    if outcome.reused:
        session.say("The folder already holds the answer for this config and data. --fresh solves again.\n")
    return conclude(outcome, session)


def sweep_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser, "DIR", "the folder for the frontier and for each point's run")
    parser.add_argument(
        "--over",
        action="append",
        required=True,
        metavar="KEY=A,B,C",
        help="a key and its values, such as pool.min_income_bp=80,100,120; repeat it for a grid",
    )
    add_no_prefect(parser)
    parser.add_argument("--fresh", action="store_true", help="solve every point again")


def sweep_command(arguments: argparse.Namespace, session: Session) -> int:
    """Solve a config for several values of its keys, and tabulate the frontier."""
    from bcdf.cli.summary import conclude
    from bcdf.runs.config import parse_ranges
    from bcdf.runs.sweep import sweep

    source, launcher = config_source(arguments), launcher_for(arguments, session)
    over = parse_ranges(arguments.over)
    outcome = launcher.job(lambda: sweep(source, arguments.out, over, launcher, fresh=arguments.fresh))
    return conclude(outcome, session)


def recompute_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser, "DIR", "the folder for the dated runs and `latest`")
    add_keep_stores(parser)
    add_no_prefect(parser)


def recompute_command(arguments: argparse.Namespace, session: Session) -> int:
    """Solve again, warm, if the config or its input files have changed, and report what changed."""
    from bcdf.cli.summary import conclude, shown_path
    from bcdf.runs.recompute import recompute

    source, launcher = config_source(arguments), launcher_for(arguments, session)
    outcome = launcher.job(
        lambda: recompute(source, arguments.out, launcher, keep_stores=arguments.keep_stores)
    )
    if outcome.reused:
        session.say(f"Nothing has changed since {shown_path(outcome.folder)}.")
        if outcome.status == "solved":
            return 0
    return conclude(outcome, session)
