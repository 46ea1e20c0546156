import re

import brute
import cases
import numpy as np
import pandas as pd
import pytest

import jmjax as jm
from jmjax.model.events.partitions import quantile_cuts
from jmjax.report.rtf import escape


@pytest.fixture(scope="module")
def frames():
    visits, patients = jm.datasets.pbc()
    long = visits.assign(y=np.log(visits.bili)).merge(patients)[["id", "y", "year", "age"]]
    return long, patients[["id", "years", "died", "age"]]


@pytest.fixture(scope="module")
def spm2l(frames):
    return jm.jmfit(*frames, "SPM2L", npieces=3)


@pytest.mark.parametrize("name", ["jmfit-spm2l", "jmfit-flat"])
def test_meets_the_reference(frames, spm2l, name):
    result = spm2l if name == "jmfit-spm2l" else jm.jmfit(*frames, npieces=3, tmaxi=1)
    assert result.converged and max(cases.discrepancy(result.fit, name)) < 0.02
    found = result.statistics
    assert found["aic_long"] == pytest.approx(
        14 - 2 * cases.reference(name)["marker_log_likelihood"], abs=0.1
    )
    assert found["aic"] == pytest.approx(result.fit.aic) and found["bic"] == pytest.approx(
        result.fit.bic
    )
    assert found["delta_bic"] == pytest.approx(
        found["bic_surv_alone"] - found["bic_surv_given_long"]
    )


def split(surv, cuts, breaks, covariates):
    """Poisson regression on follow-up split at the cuts and at each subject's own breaks."""
    rows, events, exposure = [], [], []
    for subject in surv.itertuples():
        edges = np.unique(np.clip([0, *cuts, *breaks(subject), subject.years], 0, subject.years))
        middle, end = (edges[1:] + edges[:-1]) / 2, np.array([subject.years])
        for t, died, time in ((middle, 0 * middle, np.diff(edges)), (end, [subject.died], [0])):
            piece = np.eye(len(cuts) + 1)[np.searchsorted(cuts, t)]
            rows.append(np.column_stack([piece, subject.age + 0 * t, *covariates(subject, t)]))
            events.append(died)
            exposure.append(time)
    return brute.poisson_regression(*map(np.concatenate, (rows, events, exposure)))


def matches(fit, expected, tolerance=1e-4):
    estimate, se, log_likelihood = expected
    np.testing.assert_allclose((fit.table["estimate"] - estimate) / se, 0, atol=tolerance)
    np.testing.assert_allclose(fit.table["se"], se, rtol=2e-3)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=10 * tolerance)


def test_survival_alone_and_last_value_are_poisson_regressions(frames):
    long, surv = frames
    result, own = jm.jmfit(long, surv, "TVC", npieces=4), dict(list(long.groupby("id")))
    matches(result.survival_alone, split(surv, result.cuts, lambda s: [], lambda s, t: []))

    def last(subject, t):
        return [own[subject.id].y.to_numpy()[np.searchsorted(own[subject.id].year, t, "right") - 1]]

    matches(result.fit, split(surv, result.cuts, lambda s: own[s.id].year, last))
    assert result.statistics["delta_aic"] == pytest.approx(
        result.survival_alone.aic - result.fit.aic
    )


@pytest.mark.parametrize(
    ("model", "tmaxi"), [("SPM2L", 0), ("SPM1Q", 0), ("SPM1L", 1), ("SPM1L", 2)]
)
def test_two_stages_are_a_poisson_regression_on_the_best_predictors(frames, model, tmaxi):
    long, surv = frames
    weight = 0.25 * bool(tmaxi)
    result = jm.jmfit(long, surv, model, npieces=2, two_stage=True, tmaxi=tmaxi, weight=weight)
    q, values = 2 + model.endswith("Q"), np.array(list(result.first_stage.params.values()))
    covariance = np.zeros((q, q))
    covariance[np.tril_indices(q)] = values[q + 2 :]
    covariance += np.tril(covariance, -1).T
    best, last = {}, long.groupby("id").year.max()
    for subject, own in long.groupby("id"):
        z = np.vander(own.year, q, increasing=True)
        marginal = z @ covariance @ z.T + values[q + 1] ** 2 * np.eye(len(z))
        residual = own.y - z @ values[:q] - values[q] * own.age
        best[subject] = values[:q] + covariance @ z.T @ np.linalg.solve(marginal, residual)

    def held(subject):
        return last[subject.id] + weight * (subject.years - last[subject.id]) if tmaxi else 99

    def covariates(subject, t):
        if model == "SPM2L":
            return [c + 0 * t for c in best[subject.id]]
        end, star = surv.years.max(), held(subject)
        fade = (end - np.maximum(t, star)) / (end - star) if tmaxi == 2 else 1
        return [np.polyval(best[subject.id][::-1], np.minimum(t, star)) * fade]

    expected = split(
        surv, result.cuts, lambda s: [held(s), *np.linspace(0, s.years, 300)], covariates
    )
    matches(result.fit, expected, 2e-3)


def test_a_weight_of_one_is_no_adjustment(frames):
    table = jm.jmfit_table(*frames, npieces=2, tmaxi=[0, 1, 2], weight=[0, 1])
    assert (
        table.index.tolist() == [(0, 0), (1, 0), (1, 1), (2, 0), (2, 1)] and table.converged.all()
    )
    np.testing.assert_allclose(table.aic[[(1, 1), (2, 1)]], table.aic[0, 0], atol=0.02)
    assert abs(table.aic[1, 0] - table.aic[2, 0]) > 1


SIXTEENTHS = {
    "LBSQP": [[], [8], [4, 8], [4, 8, 12], [2, 4, 8, 12], [2, 4, 6, 8, 12], [2, 4, 6, 8, 10, 12]],
    "MBSQP": [[], [8], [4, 8], [4, 8, 12], [4, 6, 8, 12], [4, 6, 8, 10, 12], [2, 4, 6, 8, 10, 12]],
    "RBSQP": [
        [],
        [8],
        [8, 12],
        [4, 8, 12],
        [4, 8, 12, 14],
        [4, 8, 10, 12, 14],
        [4, 6, 8, 10, 12, 14],
    ],
}


@pytest.mark.parametrize(("partition", "ninth"), [("LBSQP", 1), ("MBSQP", 7), ("RBSQP", 15)])
def test_the_bisectional_partitions_follow_the_paper_and_nest(partition, ninth):
    eighths = list(range(2, 16, 2))
    expected = [*SIXTEENTHS[partition], eighths, sorted([*eighths, ninth])]
    cuts = [quantile_cuts(np.arange(1.0, 17), pieces, partition) for pieces in range(1, 10)]
    assert [(each - 0.5).tolist() for each in cuts] == expected
    assert all(set(a) < set(b) for a, b in zip(cuts, cuts[1:], strict=False))


@pytest.mark.parametrize("pieces", range(1, 10))
def test_equal_quantiles_and_tied_cuts(pieces):
    times = np.random.default_rng(pieces).exponential(size=64)
    expected = np.quantile(times, np.arange(1, pieces) / pieces, method="averaged_inverted_cdf")
    np.testing.assert_array_equal(quantile_cuts(times, pieces), expected)
    assert quantile_cuts(np.r_[np.ones(99), 2], pieces).tolist() == [1.0] * (pieces > 1)


def test_the_macros_conventions(frames, spm2l):
    long, surv = frames
    table = spm2l.tables["Parameter Estimates"]
    assert set(table.df) == {310} and set(
        spm2l.tables["Survival Parameter Estimates (Survival Alone)"].df
    ) == {312}
    np.testing.assert_allclose(table.upper - table.estimate, 1.96765 * table.se, rtol=1e-5)
    assert np.all(np.abs(table.gradient * table.se) < 1e-3) and len(spm2l.tables) == 5
    again = jm.jmfit(
        long, surv, "spm2l", npieces=3, partition=2, initial=spm2l.fit.params, options="QPOINTS=9"
    )
    assert again.initial == pytest.approx(spm2l.fit.params) and len(again.fit.history) < 4
    late = pd.concat([long[long.id > 2], long[long.id == 3].assign(year=30)])
    with pytest.warns(jm.DataWarning, match="CAUTION"):
        result = jm.jmfit(late, surv[surv.id < 300], "SPM2L", npieces=3)
    assert result.tables["Number of Subjects"]["count"].tolist() == [310, 299, 297]
    assert result.summary().endswith("after the survival time.")


@pytest.mark.parametrize(
    "options",
    [dict(model="SPM3"), dict(model="SPM2L", tmaxi=1), dict(weight=0.5), dict(partition=5),
     dict(options="NOAD"),
     dict(model="TVC", two_stage=True), dict(output="report.doc"), dict(initial={"nothing": 1.0})],
)  # fmt: skip
def test_an_option_is_never_ignored(frames, options):
    with pytest.raises(ValueError):
        jm.jmfit(*frames, npieces=2, **options)


def test_labels_stay_text_in_every_report(frames, tmp_path):
    name = "âge {a}\\b <i>"
    result = jm.jmfit(*(f.rename(columns={"age": name}) for f in frames), "SPM2L", npieces=3)
    for suffix in ("rtf", "html", "txt"):
        result.write(tmp_path / f"report.{suffix}")
    assert name in (tmp_path / "report.txt").read_text("utf-8")
    assert "<i>" not in (tmp_path / "report.html").read_text("utf-8")
    rtf = (tmp_path / "report.rtf").read_text("ascii")
    assert r"\u226?ge \{a\}\\b <i>" in rtf and escape("😀") == r"\u-10179?\u-8704?"
    bare = re.sub(r"\\[\\{}]", "", rtf)
    assert bare.count("{") == bare.count("}")


def test_any_fit_can_be_split(pbc_fit):
    found = pbc_fit.decompose()
    marker = cases.reference("pbc-weibull")["marker_log_likelihood"]
    assert found["aic_long"] == pytest.approx(16 - 2 * marker, abs=0.1) and found["delta_aic"] > 200


@pytest.mark.parametrize("marker", ["albumin", "protime"])
def test_the_default_model_is_the_value_link_on_ordinary_markers(pbc, marker):
    visits, patients = jm.datasets.pbc()
    result = jm.jmfit(
        visits[["id", marker, "year"]], patients[["id", "years", "died", "age"]], npieces=2
    )
    hazard = jm.Hazard("~ age", jm.Piecewise(pieces=2, partition="LBSQP"))
    plain = jm.fit(jm.Model(jm.Marker(f"{marker} ~ year", "~ year"), hazard), pbc)
    assert result.converged and result.fit.log_likelihood == pytest.approx(
        plain.log_likelihood, abs=0.01
    )
