import io
import shlex
from pathlib import Path

import pandas as pd
import pytest

from tumatch_jax.cli import estimating, main

from ..fixtures import made_up_fit

FILES = {
    "couples.csv": "educ,a,b,c\na,400,100,30\nb,100,400,90\nc,20,80,300\n",
    "singles.csv": "educ,x,y\nc,100,120\na,250,250\nb,250,200\n",
    "men.csv": "educ,people\nC,500\nA,780\nB,840\n",
    "women.txt": "770\n780\n540\n",
    "surplus.csv": "educ,a,b,c\na,0.5,-1,-1\nb,-1,0.5,-1\nc,-1,-1,0.5\n",
    "basis.txt": "".join(f"1 {int(k % 4 == 0)}\n" for k in range(9)),
    "nests.csv": "educ,nest\nc,high\na,low\nb,low\n",
    "nests.txt": "low\nlow\nhigh\n",
    "cov.csv": ",c,single,A,b\nc,4,0,0,1\nsingle,0,1,0,0\nA,0,0,2,0\nb,1,0,0,3\n",
    "long.csv": "educ_x,educ_y,n\na,a,5\na,b,2\nb,b,7\nb,,3\n,a,4\n",
    "blank.csv": "educ,a,b\na,4,\nb,1,4\n",
}
SAME = "--formula 'I(1 * (educ_x == educ_y))'"
TABLE = "estimate couples.csv --singles singles.csv"
MARKET = "surplus.csv --people men.csv women.txt"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line among the files above; return its stdout, with stderr as `run.stderr`."""
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)

    def run(line, status=0):
        returned = main(shlex.split(line))
        stdout, run.stderr = capsys.readouterr()
        assert returned == status, run.stderr
        return stdout

    return run


@pytest.fixture
def passed(run, monkeypatch):
    """The (data, basis, shocks, seed, draws) that a command line hands to the estimator."""
    calls = []
    monkeypatch.setattr(
        estimating.estimator, "estimate", lambda *args, **_: calls.append(args) or made_up_fit()
    )
    return lambda line: run(line) and calls[-1]


def frame(text):
    return pd.read_csv(io.StringIO(text))
