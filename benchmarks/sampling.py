"""What tail sampling gains over plain sampling, and how true its answers are. Times are CPU seconds."""

import time
import tomllib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bcdf.cdo.deal import Structure
from bcdf.cdo.kernel import DefaultLists
from bcdf.cdo.limit_search import SearchNotes
from bcdf.cdo.model import CdoModel, load_model
from bcdf.cdo.problem import answer_a
from bcdf.cdo.sampling_error import RISKS, ScenarioFigures, replicate_means
from bcdf.engine.base import Engine
from bcdf.engine.threads import ThreadEngine
from bcdf.events import ignore
from bcdf.runs.config import check_problem
from bcdf.solver.descent import Control
from bcdf.solver.state import Answer, State, Warm
from benchmarks.bench import Bench, Row

_SYNTHETIC = Path(__file__).parent.parent / "configs" / "cdo.toml"
_MODELS = {
    "correlation 0.3": {},
    "correlation 0.2, and 0.2 more within sectors": {"correlation": 0.2, "extra_sector_correlation": 0.2},
    "Student-t with 4 degrees of freedom": {"copula": "student_t", "degrees_of_freedom": 4},
    "correlation 0.05": {"correlation": 0.05},
}
_ROWS, _STREAMS = 16_384, range(10, 14)  # each stream gives 16 replicates
_PLAIN_COUNT = 1_000_000
_SEEDS = range(1, 21)


def gains(bench: Bench) -> Iterator[Row]:
    """The variances are those of the structure that the run to 1% finds."""
    models = {"The index deal": (bench.index, {})} if bench.index.exists() else {}
    models |= {f"53 synthetic names, {name}": (_SYNTHETIC, keys) for name, keys in _MODELS.items()}
    with ThreadEngine(1) as engine:
        _solve(_model(bench, _SYNTHETIC, engine, sampling="tail", count=2048))  # compiles the kernels
    for name, (config, keys) in models.items():
        with ThreadEngine(1) as engine:
            began = time.process_time()
            model = _model(bench, config, engine, accuracy=0.01, **keys)
            result = _solve(model)
            tail_seconds = time.process_time() - began
            plain, tail = _variances(model, result, engine)
            began = time.process_time()
            _solve(_model(bench, config, engine, count=_PLAIN_COUNT, **keys))
            needed = (plain[1:] * (1.96 / 0.01 / model.deal.limits) ** 2).max()
            plain_seconds = (time.process_time() - began) * needed / _PLAIN_COUNT
        cost, *_, senior = plain / _ROWS / tail
        yield Row(
            name,
            f"variance {cost:,.0f} times less in the cost and {senior:,.0f} in the senior limit; 1% takes "
            f"{result['scenarios']['count']:,} tail scenarios and {tail_seconds:.0f} s, or "
            f"{needed / 1e6:.0f} million plain ones and about {plain_seconds:.0f} s",
        )


def seeds(bench: Bench) -> Iterator[Row]:
    """The index deal on 65,536 tail scenarios. A run's first round is the run without a confidence."""
    if not bench.index.exists():
        return
    costs, utilisations, margins, with_confidence = [], [], [], []
    with ThreadEngine(1) as reference:  # it keeps the scenarios that give the true utilisations
        for seed in _SEEDS:
            with ThreadEngine(1) as engine:
                model = _model(bench, bench.index, engine, 0.95, sampling="tail", count=65_536, seed=seed)
                state, first = model.start(), None
                while not state.done:
                    state = model.step(state, Control())
                    first = first or state.warm or state.answer
            costs.append(SearchNotes.of(state).first_objective)
            margins.append(state.answer.objective - costs[-1])
            utilisations.append(_true_utilisations(model, first, reference))
            with_confidence.append(_true_utilisations(model, state.answer, reference))
    for count in (10, len(_SEEDS)):
        used = utilisations[:count]
        yield Row(
            f"Cost and true use of the limits over {count} seeds",
            f"{min(costs[:count]):.2f} to {max(costs[:count]):.2f} bp, with a standard deviation of "
            f"{np.std(costs[:count], ddof=1):.3f}; {np.min(used):.2%} to {np.max(used):.2%}",
        )
    held = np.count_nonzero(np.max(with_confidence, axis=1) <= 1)
    measured = f"{held} of {len(_SEEDS)}, for {min(margins):.2f} to {max(margins):.2f} bp"
    yield Row("Seeds for which every limit truly holds at 95% confidence", measured)


def _model(
    bench: Bench, config: Path, engine: Engine, confidence: float | None = None, **keys: object
) -> CdoModel:
    data = tomllib.loads(config.read_text())
    data["scenarios"] = {key: data["scenarios"][key] for key in ("periods", "seed", "correlation")} | keys
    data["structure"]["confidence"] = confidence
    model = load_model(check_problem(data, str(config.parent)), ignore)
    model.prepare(str(bench.folder / "stores"), engine, ignore)
    return model


def _solve(model: CdoModel) -> dict:
    state: State = model.start()
    while not state.done:
        state = model.step(state, Control())
    return model.result(state)


def _variances(model: CdoModel, result: dict, engine: Engine) -> tuple[np.ndarray, np.ndarray]:
    """Of one plain scenario, and of one replicate: for the least cost, and then for each limit."""
    limits = result["limits"].values()
    structure = Structure(*(np.array(list(result[key].values())) for key in ("weights", "attachments")))
    figures = ScenarioFigures.of(model.deal, structure, np.array([row["a"] for row in limits]))
    shadow_prices = np.array([row["price"] for row in limits])

    def sums(chunk: DefaultLists) -> np.ndarray:
        outcomes = figures.outcomes(chunk)
        values = np.vstack([outcomes[0] - shadow_prices @ outcomes[RISKS], outcomes[RISKS]])
        return np.array([values, values**2]) @ chunk.probabilities

    samples = (model.plan.sampler.like_sample(0, _ROWS, stream) for stream in _STREAMS)
    means, squares = np.concatenate([replicate_means(one, engine, sums) for one in samples]).swapaxes(0, 1)
    return squares.mean(axis=0) - means.mean(axis=0) ** 2, means.var(axis=0, ddof=1)


def _true_utilisations(model: CdoModel, answer: Answer | Warm, engine: Engine) -> np.ndarray:
    """On two million other tail scenarios, at the answer's own a, which errs a little high."""
    figures = ScenarioFigures.of(model.deal, model.deal.structure(answer.w), answer_a(model.deal, answer))
    means = replicate_means(model.plan.fresh(0, 2**21, _STREAMS[0]), engine, figures.sums)
    return means.mean(axis=0)[RISKS] / model.deal.limits
