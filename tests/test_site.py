"""The manual as a site. `.ci/run` also builds the real one, strictly."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import tumatch_jax as tm

ROOT = Path(__file__).resolve().parents[1]
NEW_PAGE = r"""# A new topic

It costs $5 or $6, for Φ_xy and `u_x`. See [home](../README.md#limits), a [script](../run.py) and
its [folder](..). Inline, $\sqrt{a_1} < b$.

$$
\int_0^1 x \, dx
$$
"""


@pytest.mark.slow
def test_the_site_takes_new_pages_typesets_them_and_needs_no_network(tmp_path):
    shutil.copytree(ROOT / "docs/site", tmp_path / "docs/site")
    (tmp_path / "README.md").write_text("# Home\n\n## Limits\n")
    (tmp_path / "docs/new.md").write_text(NEW_PAGE, "utf-8")
    (tmp_path / "run.py").touch()
    done = subprocess.run([sys.executable, tmp_path / "docs/site/build.py"], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    site = tmp_path / "site"
    assert 'href="new.html"' in (site / "index.html").read_text("utf-8")
    page = (site / "new.html").read_text("utf-8")
    for part in ("$5 or $6", "Φ<sub>xy</sub>", ">u_x<", "<msqrt>", 'display="block"', "/run.py"):
        assert part in page
    assert 'href="index.html#limits"' in page
    reference = "".join(path.read_text("utf-8") for path in site.glob("reference/*.html"))
    for name in (*tm.__all__, "logit.solve", "Fit.summary"):
        assert re.search(rf'id="(module-)?tumatch_jax\.{name}"', reference), name
    assert "Table.to_latex" in reference
    fetched = r"""(?:src=|<link[^>]* href=|url\(|@import )["']?(?:https?:)?//"""
    for path in (*site.rglob("*.html"), *site.rglob("*.css")):
        assert not re.search(fetched, path.read_text("utf-8")), path
