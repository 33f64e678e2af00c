"""Run the benchmarks and print their table. Nothing else should run on the machine meanwhile."""

import argparse
import json
import tempfile
from dataclasses import asdict
from pathlib import Path

from benchmarks import (
    deals,
    dense,
    first_run,
    heuristics,
    local_models,
    plot,
    sampling,
    scaling,
    small,
    stopping,
    structures,
    whole_units,
)
from benchmarks.bench import CONFIG, Bench, check_out, machine

BENCHMARKS = {
    "cdo": deals.paper_size,
    "first-run": first_run.first_run,
    "index": deals.index,
    "names": deals.many_names,
    "desk": deals.desk,
    "mandate": deals.mandate,
    "warm": deals.warm,
    "cvxpy": deals.against_cvxpy,
    "growth": deals.growth,
    "workers": scaling.workers,
    "division": scaling.division,
    "large": deals.large,
    "cvar": dense.least_cvar,
    "shapes": dense.shapes,
    "hours": dense.hourly_shortfalls,
    "small": small.hard_and_small,
    "generators": whole_units.generators,
    "assets": whole_units.assets,
    "positions": whole_units.positions,
    "models": local_models.libraries,
    "heuristics": heuristics.ablation,
    "pass": dense.one_pass,
    "evaluate": dense.evaluation,
    "stream": dense.streaming,
    "stop": stopping.overrun,
    "sampling": sampling.gains,
    "seeds": sampling.seeds,
    "coverage": sampling.coverage,
    "variants": structures.variants,
    "confidence": structures.confidence,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"of {', '.join(BENCHMARKS)}; all by default"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("out/benchmarks"), help="for the figures and the plot"
    )
    parser.add_argument(
        "--index", type=Path, default=Path("../shared/cases/cdx.toml"), help="the 125-name deal"
    )
    parser.add_argument("--peer-seconds", type=float, default=150.0, help="after which a peer is stopped")
    parser.add_argument("--earlier", metavar="COMMIT", help="a release to measure beside this one")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")

    arguments.out.mkdir(parents=True, exist_ok=True)
    print(machine(), "", "| Benchmark | Work | Measured | Earlier |", "| --- | --- | --- | --- |", sep="\n")
    earlier = arguments.earlier and check_out(arguments.earlier, arguments.out.resolve() / "earlier")
    for name in arguments.names or BENCHMARKS:
        with tempfile.TemporaryDirectory(prefix="bcdf-benchmark-") as folder:
            bench, rows = Bench(Path(folder), arguments.index, arguments.peer_seconds, earlier), []
            if name == (arguments.names or list(BENCHMARKS))[0]:
                bench.medians(CONFIG, scenarios__count=40_000)  # compiles the kernels
            for row in BENCHMARKS[name](bench):
                print(f"| `{name}` | {row.work} | {row.measured} | {row.earlier} |", flush=True)
                rows.append(asdict(row))
        record = {"machine": machine(), "rows": rows, "curves": bench.curves}
        (arguments.out / f"{name}.json").write_text(json.dumps(record, indent=1))
    plot.draw(arguments.out)


if __name__ == "__main__":
    main()
