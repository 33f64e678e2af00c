"""Each mistake gets one message that names its key."""

import pytest

from bcdf.errors import InputError
from bcdf.general.config import GeneralConfig
from bcdf.general.formula.syntax import parse
from bcdf.general.problem import translate

MISTAKES = {
    "minimize=": "minimize, maximize or evaluate is missing",
    "maximize=mean(gain)": "give minimize or maximize, not both",
    "minimise=mean(loss)": "unknown key minimise. Did you mean 'minimize'?",
    "minimize=loss": "minimize: this depends on data.r, so it is random",
    "minimize=cvar(los, 0.9)": "minimize: nothing is named 'los'. Did you mean 'loss'?",
    "minimize=cvar(loss, 95)": "minimize: alpha",
    "minimize=cvar(loss)": "minimize: `cvar(loss)` should be written like cvar(loss, 0.95)",
    "minimize=cvar(r * w, 0.9)": "minimize: `r * w` has a value for each of 'a', 'b'",
    "minimize=cvar(loss, w.a)": "minimize: the level in",
    "minimize=VaR(loss, 0.9)": "minimize: VaR is not convex",
    "minimize=bpoe(loss, 0.1)": "like bpoe(loss >= 0.03)",
    "minimize=bpoe(r * w >= 0.1)": "has 4 conditions, and bpoe takes one",
    "minimize=rcdf(loss <= 0.1)": "minimize: ReducedCDF cannot be minimised",
    "minimize=bpoe(loss >= 0.1) + mean(loss)": "cannot be added up",
    "minimize=bcdf(max(gain, 0) <= 0.1)": "has the wrong curvature for bcdf",
    "minimize=cvar(min(loss, 0), 0.9)": "minimize: Superquantile takes a convex",
    "minimize=mean(cvar(loss, 0.9))": "minimize: a risk function cannot stand inside",
    "minimize=__import__('os').getcwd()": "minimize: expected a name or a number",
    "minimize=exec(loss)": "minimize: there is no function 'exec'",
    "outcomes.gain=sum(r * w": "outcomes.gain: expected `)` after `sum(r * w`, but the formula ends",
    "outcomes.gain=r @ w": "Write sum(a * b)",
    "outcomes.gain=loss + 1": "an outcome cannot depend on itself: gain -> loss -> gain",
    "outcomes.gain=sum(r[a, b] * w)": "outcomes.gain: vectors are matched by name, and 'c', 'd' are in",
    "outcomes.gain=sum(r[a, a])": "names 'a' twice",
    "outcomes.gain=a * w.a": "Did you mean",
    "outcomes.spare=r.e": "outcomes.spare: `r` has no 'e'",
    "outcomes.spare=w.a * w.b": "outcomes.spare: a product of two variables",
    "outcomes.spare=abs(w.a) + min(gain, 0)": "outcomes.spare: The sum of a convex and a concave",
    "outcomes.spare=r.a / w.b": "outcomes.spare: a divisor must be",
    "outcomes.spare=gain / 0": "outcomes.spare: a divisor must be a number",
    "outcomes.spare=1e300 * 1e300": "outcomes.spare: a number overflows",
    "outcomes.spare=" + "(" * 500: "outcomes.spare: the formula is nested too deeply",
    "outcomes.w=gain": "outcomes.w: variables.w has the same name",
    "outcomes.net-gain=gain": "outcomes.net-gain: a formula cannot use this name",
    "constraints.x=sum(w)": "constraints.x: `sum(w)` sets no limit",
    "constraints.x=sum(w) = 1": "Write ==, <= or >=",
    "constraints.x=w.a < 0,5": "Write <=",
    "constraints.x=w.a <= 0,5": "constraints.x: expected an operator",
    "constraints.x=loss <= 0.1": "constraints.x: this depends on data.r",
    "constraints.x=0.4 <= w.a <= 0.1": "constraints.x: the ends of a range",
    "constraints.x=1 <= 2": "constraints.x: no variable changes it",
    "constraints.x=cvar(loss, 0.9) == 0.01": "== 0.01: a limit that is not linear has one side",
    "constraints.x=rcdf(loss <= 0.1) >= 95": "For 95%, write 0.95",
    "constraints.x=rcdf(loss <= 0.1) <= 0.9": "constraints.x",
    "variables.w.per=rr": "variables.w.per: no table or parameter with entries is named 'rr'",
    'variables.w.per=["a", "a"]': "variables.w.per: the label 'a' occurs more than once",
    "variables.w.upper=-1": "variables.w: 'a' has lower = 0, above upper = -1",
    "variables.w.upper={a = 1}": "variables.w.upper has no value for 'b', 'c', 'd'",
    "variables.w.upper={e = 1}": "variables.w.upper: there is no variable 'e'",
    "variables.w.uper=1": "unknown key variables.w.uper. Did you mean 'upper'?",
    "parameters.level=high": "parameters.level must be a number or a table",
    "data.r.fle=x": "unknown key data.r.fle. Did you mean 'file'?",
    "data.r.file=absent.csv": "data.r.file: there is no file",
    'data.r.columns=["a", "z"]': "data.r",
    "data.r.horizon=5": "data.r.horizon is used only with data.r.prices",
    "data.r.prices=true": "data.r.key is missing",
    "data.r.join=r": "data.r.join: there is no other table",
}


@pytest.mark.slow
@pytest.mark.parametrize("setting", MISTAKES, ids=lambda setting: setting[:50])
def test_a_mistake(refused, returns, tmp_path, setting):
    assert MISTAKES[setting] in refused(setting)
    assert not (tmp_path / "refused").exists()


def test_two_tables_are_never_aligned_by_position(refused, returns):
    message = refused("data.s.file=returns.csv", "outcomes.loss=s.a - gain")
    assert "outcomes.loss: data.s and data.r are used in one outcome" in message
    assert "data.s and data.r" in refused(
        "data.s.file=returns.csv", "outcomes.loss=max(s.a, 0) + abs(w.a) - gain"
    )
    assert "never matched" in refused("data.s.file=returns.csv", "minimize=bcdf(gain <= 0, s.a <= 0)")


@pytest.mark.parametrize(("text", "value"), [("0.7%", 0.007), ("1_000", 1000), (".5e-2", 0.005), ("2.", 2)])
def test_numbers(text, value):
    assert parse(text).number == value


@pytest.mark.parametrize("text", ["", "1 2", "a.", "a[]", "a['b]", "1e999", "a ** 2", "f()", "a.b.c"])
def test_text_that_is_no_formula(text):
    with pytest.raises(InputError):
        parse(text)


@pytest.mark.parametrize(("count", "pieces", "variables"), [(6, [4096], 6), (7, [], 21)])
def test_the_whole_sum_decides_between_pieces_and_extra_variables(count, pieces, variables):
    """A checkpoint resumes only if this choice is the one that it was saved under."""
    config = GeneralConfig(
        kind="general",
        minimize="gross + sum(abs(w - 1))",
        data={},
        variables={"w": {"per": list("abcdefg"[:count])}},
        outcomes={"gross": "sum(abs(w))"},
    )
    statement = translate(config, {}, read=None).statement
    assert [len(term.outcome.components[0].pieces) for term in statement.outcomes] == pieces
    assert len(statement.cost) == variables
