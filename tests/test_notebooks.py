"""Every notebook shows what its text says, both as it is stored and when it is run again."""

import re
import runpy
from pathlib import Path

import pytest

pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")
pytest.importorskip("ipykernel")
pytest.importorskip("matplotlib")

FOLDER = Path(__file__).parents[1] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))

# The number of pictures, and words that the output must hold.
EXPECTED = {
    "1_options": (2, ["profit 0.8, optimal", "5.9", "straddle(XYZ,100)"]),
    "2_baskets": (2, ["profit 15, optimal", "C(2*GAS+OIL,140)"]),
    "3_staged_auction": (1, ["volume 45, optimal"]),
    "4_batch_auction": (3, ["value 3360, optimal", "1.130"]),
    "5_extending": (1, ["welfare 5800, optimal", "welfare 5000, optimal", "order turbine is not full", "collar"]),
    "6_solvers_and_lp_files": (0, ["They agree: True", "no_loss(S_150)", "of the rule no_loss"]),
    "7_comparing_mechanisms": (2, ["Change from apart"]),
}


def outputs_of(notebook):
    """What the code cells show. They must all have been run, in order, with no warning."""
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    outputs = []
    for count, cell in enumerate(cells, 1):
        assert cell.outputs, "run python notebooks/refresh.py"
        assert cell.execution_count == count
        outputs += cell.outputs
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    return outputs


def assert_shows_its_results(notebook, name):
    outputs = outputs_of(notebook)
    shown = [output.get("data") or {"text/plain": output.text} for output in outputs]
    text = "\n".join(data.get("text/html", data["text/plain"]) for data in shown)
    pictures, phrases = EXPECTED[name]
    assert sum("image/png" in data for data in shown) == pictures
    assert [phrase for phrase in phrases if phrase.lower() not in text.lower()] == []
    assert not re.search(r"/(tmp|home|Users)/| at 0x|\bseconds\b", text)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_its_results_and_small(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert_shows_its_results(notebook, path.stem)
    assert not any(cell.metadata for cell in notebook.cells)
    assert path.stat().st_size < 100_000


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_its_results(path, tmp_path):
    executed = runpy.run_path(str(FOLDER / "refresh.py"))["executed"]
    assert_shows_its_results(executed(path, tmp_path), path.stem)
    assert list(tmp_path.iterdir()) == []
