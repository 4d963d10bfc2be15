"""Run the notebooks, or those named, and store their outputs without anything that changes from run to run."""

import base64
import io
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

WIDTH = 720
COLOURS = 64


def executed(path: Path, folder: Path | str) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    metadata = dict(notebook.metadata)
    client = NotebookClient(
        notebook, timeout=300, record_timing=False, coalesce_streams=True, resources={"metadata": {"path": folder}}
    )
    client.execute()
    notebook.metadata = {**metadata, "language_info": {"name": "python"}}
    return notebook


def shrunk(png: str) -> str:
    """A picture in base 64, made smaller and with fewer colours."""
    image = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    image.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    out = io.BytesIO()
    image.quantize(COLOURS, Image.Quantize.FASTOCTREE).save(out, "png", optimize=True)
    return base64.b64encode(out.getvalue()).decode()


def refresh(path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        notebook = executed(path, folder)
    for cell in notebook.cells:
        cell.metadata = {}
        for output in cell.get("outputs", ()):
            if "image/png" in output.get("data", ()):
                output.data = {"image/png": shrunk(output.data["image/png"]), "text/plain": "<Figure>"}
                output.metadata = {}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    names = sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))
    for name in names:
        refresh(Path(name))
