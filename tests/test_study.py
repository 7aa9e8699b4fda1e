"""The study's command resumes, takes a new method, and gives the figures that the docs quote."""

import importlib
import re

import pytest
from helpers import ROOT

import scg_jax

STORED = ROOT / "benchmarks/results/paper_study.csv"
EXAMPLE = ROOT / "benchmarks/my_methods.py"


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("paper_study")


def cells_of(markdown):
    rows = [line for line in markdown.splitlines() if re.match(r"\| ?[^- ]", line)]
    return [[cell.strip() for cell in row.split("|")] for row in rows]


def test_resumes_from_a_torn_line_and_draws_an_added_method(study, tmp_path, capsys):
    header, *rows = STORED.read_text().splitlines(keepends=True)
    kept = header + "".join(row for row in rows if re.search(",(dqdrtic|power),100,", row))
    path = tmp_path / "paper_study.csv"
    path.write_text(kept + "HS-DY,dqdrtic,100,1,CONVERGED,99")
    options = ["--problems", "dqdrtic", "power", "--sizes", "100", "--add", str(EXAMPLE)]
    study.main([*options, "--out", str(tmp_path)])

    assert path.read_text().startswith(kept)
    assert len(path.read_text().splitlines()) == len(kept.splitlines()) + 2
    records = study.Records(path)
    few, many = (records["HS-DY", (name, 100)] for name in ("dqdrtic", "power"))
    # The Hessian of dqdrtic has five distinct eigenvalues, and that of power a hundred.
    assert 5 <= few.nit < 15 < 100 <= many.nit
    assert all(run.solved and run.grad_norm <= 1e-8 for run in (few, many))
    assert "| HS-DY " in capsys.readouterr().out
    drawn = {figure.name for figure in tmp_path.glob("*.png")}
    shown = re.findall(r"\(figures/(\w+\.png)\)", (ROOT / "docs/paper.md").read_text())
    assert drawn >= {"added.png", *shown}


def test_the_docs_quote_the_stored_runs(study, tmp_path):
    (tmp_path / "runs.csv").write_bytes(STORED.read_bytes())
    cases = study.runner.cases_for(scg_jax.problems.names(), study.SIZES)
    assert len(cases) == 291
    assert ("dixmaana", 9999) in cases
    results = study.Results(study.Records(tmp_path / "runs.csv"), cases)
    measured = cells_of(study.claims.report(results, mus={}, added=[]))
    quoted = cells_of((ROOT / "docs/paper.md").read_text())
    assert len(measured) > 30
    assert [row for row in measured if row not in quoted] == []


def test_editing_an_added_method_voids_its_runs(study, tmp_path):
    source, case = tmp_path / "mine.py", ("power", 12)
    source.write_text('METHODS = {"mine": "fr"}')
    (before,) = study.configurations.added_by(source)
    source.write_text('METHODS = {"mine": "prp"}')
    (after,) = study.configurations.added_by(source)
    run = study.runner.Run("mine", *case, 1, "CONVERGED", 1, 2, 3, 0.0, 0.0, before.fingerprint)
    study.Records(tmp_path / "runs.csv").add(run)
    records = study.Records(tmp_path / "runs.csv")
    assert records["mine", case] == run
    assert records.has("mine", case, before.fingerprint)
    assert not records.has("mine", case, after.fingerprint)


def test_a_torn_header_is_rewritten_and_a_foreign_file_is_left_alone(study, tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text("method,prob")
    study.Records(path)
    assert path.read_text() == STORED.read_text().splitlines(keepends=True)[0]
    path.write_text("my,own,data")
    with pytest.raises(ValueError, match="not written by this study"):
        study.Records(path)
    assert path.read_text() == "my,own,data"
