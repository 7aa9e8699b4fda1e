"""The code in the docs, the docstrings and the examples runs, with JAX's default settings."""

import doctest
import re

import pytest
from helpers import ROOT, run_python

import scg_jax

CODE_BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
OUTPUT_BLOCK = re.compile(r"^```text\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = ("constraints.md", "global-search.md")
RECIPES = ROOT / "docs/recipes.md"


def number_after(label, output):
    return float(re.search(rf"{label}\D*?(-?\d+\.?\d*(e[-+]\d+)?)", output)[1])


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES))
        for page in PAGES
        if CODE_BLOCK.search(page.read_text()) and page != RECIPES
    ],
)
def test_page(page, tmp_path):
    check_page(page, tmp_path)


@pytest.mark.slow
def test_recipes(nnx, tmp_path):
    check_page(RECIPES, tmp_path)


def check_page(page, tmp_path):
    """A page's blocks run as one program, which must print its text blocks and each `# text`."""
    code = "\n".join(CODE_BLOCK.findall(page.read_text()))
    (tmp_path / "page.py").write_text(code)
    printed = run_python("page.py", cwd=tmp_path, cheaply=True).splitlines()
    promised = re.findall(r"^\s*(?:print\(.*)?\)  # (.*)$", code, re.MULTILINE)
    promised += "".join(OUTPUT_BLOCK.findall(page.read_text())).splitlines()
    assert promised
    assert [line for line in promised if line not in printed] == [], printed


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.slow
def test_docstrings(float32):
    runner = doctest.DocTestRunner()
    for name in scg_jax.__all__:
        for example in doctest.DocTestFinder().find(getattr(scg_jax, name), name, module=False):
            runner.run(example)
    assert runner.tries > 0
    assert runner.failures == 0


@pytest.mark.slow
def test_quickstart(tmp_path):
    output = run_python(ROOT / "examples/quickstart.py", cwd=tmp_path)
    assert number_after("lowest energy", output) == pytest.approx(-44.326801, abs=2e-5)


@pytest.mark.slow
def test_cluster(tmp_path):
    output = run_python(ROOT / "examples/cluster.py", cwd=tmp_path)
    assert number_after("lowest energy", output) == pytest.approx(-173.928427, abs=2e-4)


@pytest.mark.slow
def test_restore_image(tmp_path):
    output = run_python(ROOT / "examples/restore_image.py", cwd=tmp_path)
    assert "success: True" in output
    assert number_after("restored: PSNR", output) > number_after("noisy: PSNR", output) + 15
    assert (tmp_path / "restored.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_fit_curves(tmp_path):
    output = run_python(ROOT / "examples/fit_curves.py", cwd=tmp_path)
    assert "10000 of 10000" in output
    assert number_after("median error of the rates", output) < 2
    for name in ("height", "rate", "offset"):
        assert number_after(f"  {name}:", output) == pytest.approx(95, abs=1)


@pytest.mark.slow
def test_tune_regularisation(tmp_path):
    output = run_python(ROOT / "examples/tune_regularisation.py", cwd=tmp_path)
    first, *_, last = output.splitlines()
    for label in ("validation loss", "test loss"):
        assert number_after(label, last) < 0.5 * number_after(label, first)


@pytest.mark.slow
def test_cart_pole(tmp_path):
    output = run_python(ROOT / "examples/cart_pole.py", cwd=tmp_path)
    assert "success: True" in output and number_after("goal by", output) < 1e-9
    slope = number_after("pole's length", output)
    assert slope == pytest.approx(number_after("by differences", output), rel=1e-3)


@pytest.mark.slow
def test_train_network(tmp_path):
    output = run_python(ROOT / "examples/train_network.py", cwd=tmp_path)
    assert number_after("training accuracy", output) > 98


@pytest.mark.slow
def test_breast_cancer(tmp_path):
    output = run_python(ROOT / "examples/breast_cancer.py", cwd=tmp_path)
    assert "success: True, in float32" in output
    assert number_after("largest difference", output) < 5e-3


@pytest.mark.slow
def test_physics_informed(tmp_path):
    output = run_python(ROOT / "examples/physics_informed.py", cwd=tmp_path)
    assert number_after("largest error in u", output) < 1e-3
