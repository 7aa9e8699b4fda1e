"""Every notebook runs from top to bottom, and is stored as it looks after such a run."""

import os

import nbformat
import pytest
from helpers import ROOT
from nbclient import NotebookClient

FOLDER = ROOT / "notebooks"


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def count_pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs_of(notebook))


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebook(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    # A stored warning would show the paths of the machine that ran it.
    assert not any(output.get("name") == "stderr" for output in outputs_of(notebook))
    stored_pictures = count_pictures(notebook)

    settings = ("JAX_", "MPLBACKEND")
    environment = {k: value for k, value in os.environ.items() if not k.startswith(settings)}
    NotebookClient(notebook, timeout=240).execute(cwd=FOLDER, env=environment)
    assert count_pictures(notebook) == stored_pictures > 0
