"""What the command writes, on any system."""

import csv
import errno
import io
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tumatch_jax.cli import main, solving, synthetic

SIMULATE = "simulate surplus.csv --people 20 20"


@pytest.fixture(autouse=True)
def surplus(tmp_path, monkeypatch):
    def write(first="a"):
        rows = [["educ", first, "b", "c"], [first, 1, 0, 0], ["b", 0, 1, 0], ["c", 0, 0, 1]]
        with open("surplus.csv", "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)

    monkeypatch.chdir(tmp_path)
    write()
    return write


@pytest.mark.parametrize("line", [SIMULATE, "solve surplus.csv --people 9 9 --method limit"])
def test_redirected_output_is_utf_8_under_a_windows_code_page(line, surplus, monkeypatch):
    surplus("née 日本")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(line.split()) == 0
    assert "née 日本" in sys.stdout.buffer.getvalue().decode("utf-8")


def test_an_unwritable_folder_is_tried_once(monkeypatch, capsys):
    """On Windows `os.access` calls any folder writable, which sends `tempfile` round and round."""
    tries = []

    def denied(name, *_):
        tries.append(name)
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(os, "open", denied)
    monkeypatch.setattr("tempfile._os", None)
    assert main(f"{SIMULATE} -o out.csv".split()) == 2
    assert len(tries) == 1 and "cannot write out.csv: Permission denied" in capsys.readouterr().err


def test_simulated_labels_and_headings_start_no_formula(monkeypatch, capsys):
    surplus = synthetic.surplus().iloc[:3, :3]
    labels = pd.Index(["a\r=1+1", "-b", "c"], name="=name")
    surplus = surplus.set_axis(labels).set_axis(labels, axis=1)
    monkeypatch.setattr(synthetic, "surplus", lambda: surplus)
    assert main(["simulate", "--people", "20", "20", "--households", "50"]) == 0
    header, *rows = csv.reader(io.StringIO(capsys.readouterr().out, newline=""))
    assert header == ["'=name_x", "'=name_y"] and len(rows) == 50
    assert {cell for row in rows for cell in row} == {"a\r'=1+1", "'-b", "c", ""}


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ("--people 200000 200000 --show individuals", "1,200,000"),
        ("--people 400000 500000 --show pairs", "1,200,000"),
        ("--people 1 1 --draws 174763 --show individuals", "1,048,578"),
    ],
)
def test_a_table_too_long_for_xlsx_is_refused_before_the_work(options, rows, monkeypatch, capsys):
    monkeypatch.setattr(solving, "Market", None)
    assert main(shlex.split(f"solve surplus.csv {options} -o out.xlsx")) == 2
    assert f"may need {rows}; write a .csv file" in capsys.readouterr().err
    assert not Path("out.xlsx").exists()


@pytest.mark.skipif(os.name != "posix", reason="runs make and a shell script")
@pytest.mark.parametrize(
    ("script", "message"),
    [
        ('exec "$REAL" -c "import sys; sys.version_info = (3, 9, 0); $2" "$3"', "is 3.9: name a"),
        ('[ "$1" = -c ] && exit 0; mkdir -p "$3/bin"; echo no ensurepip >&2; exit 1', "ensurepip"),
    ],
    ids=["old", "without ensurepip"],
)
def test_make_says_what_is_wrong_with_a_python_and_leaves_no_venv(script, message, tmp_path):
    python, venv = tmp_path / "python", tmp_path / "venv"
    python.write_text(f"#!/bin/sh\n{script}\n")
    python.chmod(0o755)
    done = subprocess.run(
        ["make", "demo", f"PYTHON={python}", f"VENV={venv}"],
        cwd=Path(__file__).parents[2],
        env={**os.environ, "REAL": sys.executable},
        capture_output=True,
        text=True,
    )
    assert done.returncode and message in done.stderr and not venv.exists()
