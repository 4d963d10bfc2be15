"""LP and MPS files. To rewrite the golden ones, run with OPTDSL_WRITE_GOLDEN=1 and read the diff."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import highspy
import pytest
from books import SMALL, example_1, example_3, near, parity, rebuilt, ring

import optdsl as od

GOLDEN = Path(__file__).parents[1] / "golden"
NAMES = ["A-B", "A_B", "€", "x" * 300, "x" * 301, "e1", "1 <= 2\nEnd", "\\ note", "free", "[]"]


def optimum(path, reader):
    if reader == "highs":
        highs = highspy.Highs()
        highs.silent()
        assert highs.readModel(str(path)) != highspy.HighsStatus.kError
        highs.setOptionValue("mip_rel_gap", 1e-9)
        highs.run()
        assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return highs.getObjectiveValue()
    if not shutil.which(reader):
        pytest.skip(f"{reader} is not installed")
    out = path.with_suffix(".out")
    arguments = (
        ["--lp" if path.suffix == ".lp" else "--freemps", path, "-o", out]
        if reader == "glpsol"
        else [path, "solve", "solution", out]
    )
    subprocess.run([reader, *arguments], check=True, capture_output=True)
    return float(re.search(r"(?:Objective: .*=|Optimal - objective value) +(\S+)", out.read_text())[1])


@pytest.mark.parametrize(
    ("name", "book", "formulation"),
    [
        ("example_1.lp", example_1, "default"),
        ("example_1_paper.lp", example_1, "paper"),
        ("example_1.mps", example_1, "default"),
        ("example_3.lp", example_3, "default"),
        ("parity.lp", parity, "default"),
        ("ring.lp", ring, "default"),
    ],
)
def test_golden_files(name, book, formulation, tmp_path):
    path = (GOLDEN if os.environ.get("OPTDSL_WRITE_GOLDEN") else tmp_path) / name
    od.write_lp(od.build(book(), formulation=formulation), path)
    assert path.read_bytes() == (GOLDEN / name).read_bytes()


@pytest.mark.parametrize("reader", ["highs", "glpsol", "cbc"])
@pytest.mark.parametrize("suffix", [".lp", ".mps"])
@pytest.mark.parametrize("mechanism", [*SMALL, "empty"])
def test_files_read_back_whatever_the_names(mechanism, suffix, reader, tmp_path):
    names = {}
    book = SMALL[mechanism](1) if mechanism in SMALL else od.Book("options")
    book = rebuilt(book, rename=lambda name: names.setdefault(name, NAMES[len(names) % 10] + "!" * (len(names) // 10)))
    path = tmp_path / f"model{suffix}"
    result = od.clear(book, lp=path)
    assert path.read_bytes().isascii()
    assert optimum(path, reader) == near(result.objective * (-1 if suffix == ".mps" else 1))


def test_each_stage_reads_back_to_its_value(tmp_path):
    result = od.clear(SMALL["auction"](1), lp=tmp_path / "stages")
    files = sorted((tmp_path / "stages").iterdir())
    assert [path.name for path in files] == ["1-volume.lp", "2-surplus.lp", "3-premium.lp", "4-prices.lp"]
    assert [optimum(path, "highs") for path in files[:3]] == near([stage.value for stage in result.stages[:3]])
    assert "keep(premium)" in files[3].read_text() and "^ 2" in files[3].read_text()


def test_every_name_in_a_file_can_be_traced(tmp_path):
    model = od.build(rebuilt(parity(), rename="€ {}".format))
    path = tmp_path / "model.lp"
    od.write_lp(model, path)
    inspection = od.inspect(model)
    names = set(re.findall(r"\w+\([^ ]*\)[#\d]*", path.read_text().split("Maximize")[1]))
    assert len(names) > 20 and all(inspection.trace(name).startswith(name) for name in names)
    assert "order € put" in inspection.trace("fill(u20ac_put)")
    assert "rule balance" in inspection.trace("balance(u20ac_F)")
