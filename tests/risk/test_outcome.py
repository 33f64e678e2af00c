import numpy as np
import pandas as pd
import pytest

import bcdf

RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(20, 3)), RNG.normal(size=(20, 2, 3)), RNG.normal(size=20)
W = np.array([0.5, -1.0, 2.0])
F, G = bcdf.Affine(A), bcdf.Affine(B, components=["left", "right"])


@pytest.mark.parametrize(
    ("outcome", "expected"),
    [
        (bcdf.Affine(A, C), A @ W + C),
        (bcdf.Affine(B, [1, 2]), B @ W + [1, 2]),
        (bcdf.Affine(B[:1], A[:, :2]), B[0] @ W + A[:, :2]),
        (C - 2 * F / 4, C - A @ W / 2),
        (pd.Series(C) - F, C - A @ W),
        (np.float64(2) * F + 1, 2 * A @ W + 1),
        (G + F, B @ W + (A @ W)[:, None]),
        (G - {"right": 1, "left": 2}, B @ W - [2, 1]),
        (G["right"] - G[0], (B[:, 1] - B[:, 0]) @ W),
        (G + bcdf.stack({"right": F, "left": C}), B @ W + np.column_stack([C, A @ W])),
        (bcdf.maximum(F, C, 0), np.maximum(np.maximum(A @ W, C), 0)),
        (bcdf.maximum([F, -F]), np.abs(A @ W)),
        (bcdf.minimum(G), (B @ W).min(axis=1)),
        (bcdf.minimum(G, 0) - bcdf.maximum(F, -F), np.minimum(B @ W, 0) - np.abs(A @ W)[:, None]),
        (bcdf.stack([bcdf.minimum(F, 0), bcdf.maximum(F, 0)]), np.sort(np.c_[A @ W, np.zeros(20)])),
    ],
)
def test_outcomes_combine_like_their_values(outcome, expected):
    np.testing.assert_allclose(outcome(W), expected, atol=1e-14)


def test_variables_and_rows_are_matched_by_label():
    frame = pd.DataFrame(A, columns=["a", "b", "c"])
    outcome = bcdf.Affine(frame[["c", "a"]]) + bcdf.Affine(frame[["b", "a"]][::-1], pd.Series(C))
    np.testing.assert_allclose(outcome({"a": 1, "b": 10, "c": 100}), A @ [2, 10, 100] + C)
    np.testing.assert_allclose(bcdf.Affine(frame, variables=["c", "a", "b"])([100, 1, 10]), A @ [1, 10, 100])


def test_a_function_gets_its_own_variables_in_its_own_order():
    def function(w, x):
        return x * w[0] + w[1] ** 2, np.column_stack([x, np.full(len(x), 2 * w[1])])

    outcome = bcdf.Affine([[1, 0]], variables=["z", "y"]) + bcdf.Convex(function, C, variables=["x", "y"])
    np.testing.assert_allclose(outcome({"x": 2, "y": 3, "z": 5}), 2 * C + 14)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bcdf.Affine(C), r"coefficients must have shape.*not \(20,\)"),
        (
            lambda: bcdf.Affine(np.where(B[7, 1, 2] == B, np.nan, B)),
            r"coefficients has nan at row 7, entry \(1, 2\)",
        ),
        (lambda: bcdf.Affine(A, C[:5]), "constant has 5 scenarios, but the other data has 20"),
        (lambda: bcdf.Affine(A, A), "constant has 3 components, but the coefficients have 1"),
        (lambda: bcdf.Affine(B, C), r"constant: give data for every component the shape \(scenarios, 1\)"),
        (lambda: bcdf.Affine(A, variables=["a"]), "variables has 1 names"),
        (lambda: bcdf.Affine(np.ones((2, 5001))), "more than the limit"),
        (lambda: bcdf.Affine(np.ones((2, 201, 3))), "201 components is more than the limit of 200"),
        (lambda: F + bcdf.Affine(A[:, :2]), "has 2 variables, but the rest has 3"),
        (lambda: F * F, "neither convex nor concave"),
        (lambda: bcdf.maximum(F, 0) + bcdf.minimum(F, 0), "neither convex nor concave"),
        (lambda: bcdf.maximum(bcdf.minimum(F, 0), 1), "maximum takes affine or convex outcomes"),
        (lambda: bcdf.stack(A), "stack takes a list or a dict"),
        (lambda: G["middle"], "no component is named 'middle'"),
        (lambda: bcdf.stack({"both": G}), "must have one component"),
        (lambda: F([1, 2]), "w needs one number for each variable, 3 in all"),
        (lambda: bcdf.stack([bcdf.Affine(A[:2], None, p) for p in ([1, 0], [0, 1])]), "other probabilities"),
    ],
)
def test_bad_outcomes_are_named(build, message):
    with pytest.raises(bcdf.InputError, match=message):
        build()
