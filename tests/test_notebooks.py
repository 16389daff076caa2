from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))


def test_there_are_four_and_none_keeps_its_output():
    cells = [cell for path in NOTEBOOKS for cell in nbformat.read(path, 4).cells]
    assert len(NOTEBOOKS) == 4
    assert not any(cell.get("outputs") for cell in cells)


@pytest.mark.parametrize(
    "path",
    [pytest.param(p, id=p.stem, marks=[pytest.mark.slow] * (p != NOTEBOOKS[0])) for p in NOTEBOOKS],
)
def test_runs_at_small_size_and_shows_its_results(path, monkeypatch):
    monkeypatch.setenv("JAXPROD_SMALL", "1")
    notebook = NotebookClient(nbformat.read(path, 4), timeout=600).execute()
    for cell in notebook.cells:
        shown = {kind for output in cell.get("outputs", ()) for kind in output.get("data", ())}
        assert ("image/png" in shown) == ("jp.plots." in cell.source), cell.source
        assert "Warning" not in str(cell.get("outputs", "")), cell.source
