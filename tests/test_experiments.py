"""The experiments and the notebooks work as written."""

import importlib
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
EXPERIMENTS = [
    path.stem
    for path in sorted(ROOT.glob("experiments/*.py"))
    if "common.parser(" in path.read_text("utf-8")
]
NOTEBOOKS = sorted(ROOT.glob("experiments/notebooks/*.ipynb"))


def test_the_listing_finds_the_experiments_and_notebooks():
    assert {"benchmark", "census", "inference", "logit_convergence"} <= set(EXPERIMENTS)
    assert "tour" in [path.stem for path in NOTEBOOKS]


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_each_experiment_has_a_quick_mode(name, tmp_path):
    command = [sys.executable, "-m", f"experiments.{name}", "--quick", "--output", tmp_path]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=900)
    assert run.returncode == 0, run.stderr
    assert "failed" not in run.stderr
    assert list(tmp_path.glob("*.csv")) and list(tmp_path.glob("*.png"))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_and_name_their_device(path):
    notebook = importlib.import_module("nbformat").read(path, 4)
    importlib.import_module("nbclient").NotebookClient(notebook, timeout=600).execute()
    assert "Running on [" in notebook.cells[1].outputs[-1].text
