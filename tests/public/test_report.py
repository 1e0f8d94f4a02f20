import io
from html.parser import HTMLParser
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

import torchcure as tc

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SCRIPT, DOLLARS = '"><script>alert(1)</script>', "$a^$ {{ 7 * 7 }}"
OPTIONS = {"time": "time", "method": "laplace", "draws": 100, "seed": 4321}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.parts = set(), [], []
        self.feed(path.read_text("utf-8"))
        self.text = " ".join("".join(self.parts).split())
        self.methods = self.text.rpartition("Methods")[2]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.parts.append(data)


@pytest.fixture(scope="module")
def rows():
    return tc.simulation.simulate(300, seed=0)


def without_rows(fit):
    fit.save(file := io.BytesIO())
    return tc.load(io.BytesIO(file.getvalue()))


def test_competing_risks_with_awkward_labels_and_held_out_rows(rows, tmp_path):
    data = rows.assign(
        end=(rows["event"] * (1 + rows.index % 2)).map({0: "", 1: SCRIPT, 2: DOLLARS})
    )
    data[SCRIPT] = data["w2"].map({0: DOLLARS, 1: "<img src=x>"})
    spec = {SCRIPT: tc.Spec(family="mixture"), DOLLARS: tc.Spec()}
    fit = tc.fit_causes(
        data[:200], cause="end", censored="", incidence=[SCRIPT], spec=spec, **OPTIONS
    )
    figures = plt.get_fignums()
    page = Page(fit.report(tmp_path / "fit.html", data[200:]))
    assert "script" not in page.tags and plt.get_fignums() == figures
    assert page.sources and all(x.startswith("data:image/png;") for x in page.sources)
    assert all(label in page.text for label in fit.table()["label"])
    assert f"For cause “{SCRIPT}”, we fitted a Bayesian mixture cure model" in page.methods
    for phrase in ("Laplace", "seed 4321", tc.__version__, "cause-specific"):
        assert phrase in page.methods
    assert "AUC" in page.text and "left out" not in page.text


def test_no_row_is_listed(rows, quick_fit, tmp_path, monkeypatch):
    data = rows.assign(id=[f"person {k}" for k in rows.index], start=0.0)
    data = pd.concat([data, data[data["event"] == 0][:1].assign(start=lambda x: x["time"])])
    data.index, data["w2"] = [f"record {k}" for k in range(301)], [98765, *data["w2"][1:]]
    fit = quick_fit(data, incidence="s(w1) + w2", latency=None, subject="id", entry="start")
    assert "98765" in str(fit) and "record 300" in str(fit)
    marks, save = [], Figure.savefig

    def spy(figure, *arguments, **options):
        marks.extend(x for ax in figure.axes for x in ax.lines if x.get_marker() == "|")
        marks.extend(figure.findobj(lambda x: x.get_gid() == "rug"))
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", spy)
    page = Page(fit.report(tmp_path / "fit.html"))
    assert "'w2' lies far from the rest in 1 row." in page.text and "no length" in page.text
    assert not marks and not any(x in page.text for x in ("98765", "record 3", "person"))


def test_a_fit_without_rows_says_what_it_leaves_out(rows, quick_fit, tmp_path):
    priors = {("latency", "w1"): torch.distributions.Normal(0.5, 2.0)}
    spec = tc.Spec.parametric("lognormal", "none")
    fit = without_rows(quick_fit(rows, incidence=None, spec=spec, priors=priors))
    page = Page(fit.report(tmp_path / "fit.html"))
    assert page.text.count("saved without its rows") == 3 and "time ratio" in page.text
    for phrase in ("no cure", "log-normal", "accelerated", "mean 0.5 and SD 2"):
        assert phrase in page.methods
    assert not any(x in page.methods for x in ("spline", "intercept", "SD 2.5", "Monte Carlo"))


def test_life_tables_and_imputations_are_in_the_methods(rows, quick_fit, tmp_path):
    fit = without_rows(tc.load(Path(__file__).parents[1] / "saved/format_3/life_table.fit"))
    page = Page(fit.report(tmp_path / "fit.html"))
    assert "Net cure fraction" in page.text and "life table" in page.methods
    gaps = rows.assign(w1=rows["w1"].mask(rows.index % 10 == 0))
    page = Page(quick_fit(gaps, missing="impute", imputations=2).report(tmp_path / "fit.html"))
    assert "30 of 'w1'" in page.methods and "2 imputed data sets" in page.methods
    assert "left out" not in page.text


def test_only_a_refusal_is_left_out(rows, quick_fit, tmp_path):
    visits = rows.assign(low=np.floor(rows["time"]))
    visits["high"] = (visits["low"] + 1).where(visits["event"] == 1, np.inf)
    fit = without_rows(quick_fit(visits, time=("low", "high"), event=None))
    page = Page(fit.report(tmp_path / "fit.html", visits[:50]))
    assert "calibration are left out" in page.text and "interval-censored" in page.methods
    with pytest.raises(ValueError, match="w2"):
        fit.report(tmp_path / "bad.html", visits.drop(columns="w2"))
    assert not (tmp_path / "bad.html").exists()
