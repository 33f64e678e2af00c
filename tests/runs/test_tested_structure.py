"""`bcdf validate` on a structure that the user types in."""

import pytest

from tests.runs.deals import QUICK, edit_pool, published, result_in, simulated_deal
from tests.runs.test_validate import FEW, validation_in

ATTACHMENTS = "[attachments]\nT2 = 0.1\nT3 = 0.2\nT4 = 0.3\nT5 = 0.4\n"
EQUAL = f'weights = "equal"\n{ATTACHMENTS}'


@pytest.fixture
def config(tmp_path):
    return simulated_deal(tmp_path / "deal")


@pytest.fixture
def typed(config, tmp_path, bcdf_command):
    """Validate the config, or a run, with a file for each flag."""

    def call(*arguments, target=config, **texts):
        for flag, text in texts.items():
            file = tmp_path / f"{flag}.{'toml' if flag == 'structure' else 'csv'}"
            file.write_text(text, encoding="utf-8")
            arguments = (*arguments, f"--{flag}", file)
        return bcdf_command("validate", target, *FEW, *arguments)

    return call


@pytest.mark.slow
def test_a_runs_own_tables_in_another_order_give_its_own_figures(config, tmp_path, bcdf_command, typed):
    out = tmp_path / "out"
    edit_pool(config, "N003", "=N003")
    bcdf_command("run", config, "--out", out, *QUICK)
    assert "edited" not in typed(target=out).err
    before, tables = published(out), {}
    for part in ("weights", "attachments"):
        header, *rows = (out / f"{part}.csv").read_text().splitlines()
        tables[part] = "\n".join([header, *rows[::-1]]).lower().replace(",", ";").replace(".", ",")
    assert typed(target=out, **tables).code == 0
    assert validation_in(out / "what-if")["tranches"] == validation_in(out)["tranches"]
    assert published(out) == before

    assert typed(target=out, attachments="Tranche,Attachment\nT5,45%\n").code == 0
    found, result = validation_in(out / "what-if"), result_in(out)
    assert found["weights"] == result["weights"]
    assert [found["attachments"][name] for name in ("T2", "T5")] == [result["attachments"]["T2"], [0.45] * 5]

    (out / "weights.csv").write_text(tables["weights"])
    assert "weights.csv has been edited" in typed(target=out).err


def test_a_config_alone_writes_only_where_it_is_told(tmp_path, typed):
    done = typed(structure=EQUAL)
    assert (done.code, "Nothing was written" in done.out) == (0, True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["deal", "structure.toml"]
    assert typed("--out", tmp_path / "out", structure=EQUAL).code == 0
    assert sorted(published(tmp_path / "out")) == ["report.html", "validation.csv", "validation.json"]
    assert b"A typed-in CDO structure" in published(tmp_path / "out")["report.html"]


def test_broken_rules_are_measured_and_named(config, tmp_path, typed):
    header, *rows = (config.parent / "pool.csv").read_text().splitlines()
    (config.parent / "pool.csv").write_text("\n".join([f"{header},sector", *(f"{row},X" for row in rows)]))
    rules = ["structure.attachments=flat", "pool.fixed=equal", "pool.sector_caps.X=0.9"]
    structure = '[weights]\nN000 = "60.1%"\nn001 = 0.4\n' + ATTACHMENTS.replace(
        "0.4", "[0.4, 0.4, 0.5, 0.5, 1]"
    )
    settings = [word for rule in rules for word in ("--set", rule)]
    done = typed("--out", tmp_path / "out", "--strict", *settings, structure=structure)
    found = validation_in(tmp_path / "out")
    assert (done.code, found["verdict"], found["weights"]["N002"]) == (3, "broken", 0)
    assert found["weights"]["N000"] == pytest.approx(0.601 / 1.001)
    assert "scaled to sum to 1" in done.err
    assert {rule["verdict"] for rule in found["rules"]} == {"broken"}
    assert [rule["finding"] for rule in found["rules"]] == [
        f"{(70.99 * 0.601 + 46.55 * 0.4) / 1.001:.6g} bp against 90 bp",
        "N000 60.04% against 25.00%, N001 39.96% against 25.00%",
        "X 100.0% against 90.00%",
        "other weights for N000, N001, N002, N003, N004 and 7 more",
        "steps in T5",
    ]


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ({}, "holds no structure"),
        ({"structure": ""}, "neither [weights] nor [attachments]"),
        ({"structure": "[attachment]\nT2 = 1"}, "Did you mean 'attachments'?"),
        ({"structure": ATTACHMENTS}, "has no weights"),
        ({"structure": EQUAL.replace("T4 = 0.3\n", "")}, "no attachment for tranche 'T4'"),
        (
            {"structure": EQUAL.replace("T4", "T44")},
            "attachments.T44: the deal has no tranche 'T44'. Did you",
        ),
        (
            {"structure": EQUAL.replace("0.4", "40")},
            "attachments.T5: the attachment 40 is not between 0 and 1",
        ),
        ({"structure": EQUAL.replace("0.4", "nan")}, "nan is not a share"),
        ({"structure": EQUAL.replace("0.4", "true")}, "True is not a share"),
        ({"structure": EQUAL.replace("0.4", "[0.4, 0.5]")}, "has 2 attachments, and the deal has 5 periods"),
        (
            {"structure": EQUAL.replace("0.4", "0.25")},
            "in period 1 'T5' attaches at 0.25, below the 0.3 of 'T4'",
        ),
        ({"structure": EQUAL + "T1 = 0.01"}, "'T1' takes the first loss"),
        ({"structure": EQUAL + "t2 = 0.1"}, "'T2' is given twice"),
        ({"structure": f"[weights]\nA.B = 1\n{ATTACHMENTS}"}, "needs quotes"),
        ({"structure": EQUAL, "weights": "name,weight\nN000,1"}, "has weights already"),
        ({"weights": "name,weight\nN000,60\nN001,40"}, "sum to 100, not to 1. Write shares as fractions"),
        ({"weights": "name,weight\nN000,0.5\nN001,0.4"}, "sum to 0.9, not to 1. It has no N002"),
        ({"weights": "name,weight\nN000,1.5\nN001,-0.5"}, "line 3: the weight of 'N001' is negative"),
        ({"weights": "name,weight\nN000,1\nN001,"}, "line 3, column 'weight': the number is missing"),
        ({"weights": "name,weight\nN000,0.5\nZed,0.5"}, "line 3: the deal has no name 'Zed'"),
        ({"attachments": "tranche,period_1,period_3\nT2,0.1,0.1"}, "period_2"),
        ({"attachments": "tranche,year\nT2,0.1"}, "needs either the columns"),
    ],
)
def test_a_structure_that_makes_no_sense_is_refused_with_its_place(tmp_path, typed, texts, message):
    done = typed("--out", tmp_path / "out", **texts)
    assert (done.code, message in done.err, (tmp_path / "out").exists()) == (2, True, False), done.err


@pytest.mark.parametrize("sampling", ["plain", "tail"])
def test_any_coupons_and_upfronts_are_priced_with_no_limits(config, tmp_path, typed, sampling):
    lines = config.read_text().splitlines()
    config.write_text("\n".join(line for line in lines if not line.startswith(("limit", "min_income"))))

    def priced(*settings):
        keys = (f"scenarios.sampling={sampling}", "pool.max_weight=1", "tranches.3.spread_bp=2000", *settings)
        done = typed(
            "--strict", "--out", tmp_path / "priced", *(f"--set={key}" for key in keys), structure=EQUAL
        )
        assert (done.code, "It has no limits to test" in done.out) == (0, True), done.err
        assert "nan" not in (tmp_path / "priced" / "report.html").read_text().lower().replace("dominant", "")
        found = validation_in(tmp_path / "priced")
        assert (found["verdict"], found["warnings"]) == ("priced", [])
        return found["tranches"]

    running = priced()
    upfronts = {name: running[name]["fair_upfront"]["estimate"] for name in running}
    assert upfronts["T4"] < 0  # its coupon is far above its fair spread
    # With the fair upfront paid, the coupon is the fair spread. With that coupon, no upfront is due.
    paid = priced(*(f"tranches.{index}.upfront={upfront}" for index, upfront in enumerate(upfronts.values())))
    for row in paid.values():
        spread = row["fair_spread_bp"]
        assert spread["low"] <= spread["estimate"] == pytest.approx(row["spread_bp"], rel=1e-9)
    at_par = priced(f"tranches.1.spread_bp={running['T2']['fair_spread_bp']['estimate']}")
    assert at_par["T2"]["fair_upfront"]["estimate"] == pytest.approx(0, abs=1e-12)


def test_the_limit_on_expected_loss_is_checked(typed):
    done = typed("--strict", "--set", "pool.max_expected_loss=0.001", structure=EQUAL)
    assert (done.code, "limit on expected loss" in done.out, "Net cost" in done.out) == (3, True, True)
