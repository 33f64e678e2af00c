import subprocess
import sys
from functools import partial

import dask.array as da
import numpy as np
import pytest
from distributed import Client
from scipy.optimize import LinearConstraint

import bcdf
from bcdf.engine.threads import ThreadEngine
from bcdf.library.fingerprint import fingerprint
from bcdf.library.statement import build_problem, state_problem
from bcdf.risk.passes import chunks
from bcdf.risk.passes.oracle import OutcomeOracle
from bcdf.scenarios.layout import Chunk
from bcdf.scenarios.stream import write_stream
from bcdf.solver.problem import Settings
from tests.shared import ROOT

RETURNS = np.random.default_rng(0).normal([0.1, 0.2, 0.3], [0.5, 1, 2], (400, 3))
BUDGET = LinearConstraint(np.ones(3), 1, 1)


def solve(returns=RETURNS, **options):
    return bcdf.minimize(bcdf.Superquantile(-bcdf.Affine(returns), 0.9), [BUDGET], (0, 1), **options)


def digest(outcome, alpha=0.9, bounds=(0, 1), tolerance=1e-6):
    with ThreadEngine() as engine:
        problem = build_problem(state_problem(bcdf.Superquantile(outcome, alpha), [], bounds), engine)
        return fingerprint(problem, Settings(tolerance))


def test_a_search_stopped_again_and_again_ends_with_the_same_bits(tmp_path):
    statuses = []
    while not statuses or statuses[-1] == "limit":
        result = solve(checkpoint=tmp_path, time_limit=1e-9 if len(statuses) < 12 else None)
        statuses.append(result.status)
    assert statuses == ["limit"] * 12 + ["solved"]
    assert result.x.tobytes() == solve().x.tobytes()


def test_a_finished_search_takes_no_pass_of_the_solver(tmp_path, monkeypatch):
    first = solve(checkpoint=tmp_path)
    monkeypatch.setattr(OutcomeOracle, "aggregate", None)
    assert solve(RETURNS.copy(), checkpoint=tmp_path).fun == first.fun


def test_other_data_is_not_resumed(tmp_path):
    solve(checkpoint=tmp_path)
    result = solve(2 * RETURNS, checkpoint=tmp_path)
    assert result.fun == solve(2 * RETURNS).fun
    assert "not resumed" in result.warnings[0]


def hinge(w, returns, level=5.0):
    return np.maximum(returns @ w - level, 0), returns * (returns @ w > level)[:, None]


def test_every_change_gives_another_fingerprint(tmp_path):
    changed, p = RETURNS.copy(), np.full(400, 1 / 400)
    changed[-1, -1] += 1e-12
    p[:2] += [1e-4, -1e-4]
    store = write_stream(str(tmp_path / "store"), ["a", "b", "c"], [Chunk(0, RETURNS, None)])

    def closure(level):
        return lambda w, returns: hinge(w, returns, level)

    functions = [hinge, partial(hinge, level=6.0), closure(6.0), closure(7.0), lambda w, r: hinge(w, r, 8.0)]
    outcomes = [
        *(bcdf.Affine(data) for data in (RETURNS, changed, RETURNS[:, ::-1])),
        *(bcdf.Affine(bcdf.store_columns(store, list(names))) for names in ("ab", "ba", "ac")),
        -bcdf.Affine(RETURNS),
        bcdf.Affine(RETURNS, 1.0),
        bcdf.Affine(RETURNS, probabilities=p),
        *(bcdf.Convex(function, RETURNS, variables=3) for function in functions),
    ]
    digests = [digest(outcome) for outcome in outcomes]
    digests += [
        digest(outcomes[0], **change) for change in ({"alpha": 0.8}, {"bounds": (0, 2)}, {"tolerance": 0.01})
    ]
    assert len(set(digests)) == len(digests)


@pytest.mark.slow
def test_a_function_has_the_same_fingerprint_in_another_process():
    call = "digest(bcdf.Convex(hinge, RETURNS, variables=3))"
    script = f"from tests.library.test_checkpoint import *; print({call})"
    printed = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, check=True
    )
    assert printed.stdout.strip() == digest(bcdf.Convex(hinge, RETURNS, variables=3))


@pytest.mark.slow
def test_a_client_gives_the_same_bits_and_stays_open(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 100)
    lazy, broken = da.from_array(RETURNS, (100, 3)), np.where(RETURNS[399, 2] == RETURNS, np.nan, RETURNS)
    function = bcdf.Convex(lambda w, r: ((r @ w) ** 2, 2 * (r @ w)[:, None] * r), RETURNS, variables=3)

    tail_and_deviation = bcdf.Superquantile(bcdf.Affine(lazy), 0.9) + bcdf.StandardDeviation(
        bcdf.Affine(lazy)
    )

    def answers(client):
        return [
            solve(client=client).x.tolist(),
            bcdf.minimize(bcdf.Expectation(function), [BUDGET], tolerance=1e-3, client=client).fun,
            bcdf.buffered_cdf(lazy, -0.5, client=client, details=True).weights().tolist(),
            bcdf.superquantile(lazy[:, 0], 0.9, client=client),
            bcdf.cdf(RETURNS, 0, client=client),
            bcdf.contributions(tail_and_deviation, [0.2, 0.3, 0.5], client=client).parts.tolist(),
        ]

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=2, threads_per_worker=1, **local) as client:
        assert answers(client) == answers(None)
        with pytest.raises(bcdf.InputError, match="X has nan at row 399, column 2"):
            bcdf.cdf(da.from_array(broken, (100, 3)), 0, client=client)
        assert client.status == "running"
