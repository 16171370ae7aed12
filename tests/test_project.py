"""The manual and the packaging work as written."""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import tumatch_jax as tm
from tumatch_jax.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name)
        for page in PAGES[1:]
        if "```python" in page.read_text("utf-8")
    ],
)
def test_the_manuals_examples_run(page, tmp_path, monkeypatch, capsys):
    """A comment after a call of print is a part of what it prints."""
    monkeypatch.chdir(tmp_path)
    blocks = BLOCK.findall(page.read_text("utf-8"))
    assert blocks
    namespace = {"__name__": "__main__"}
    for block in blocks:
        exec(compile(block, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        for shown in re.findall(r"^print\(.*\)  # (.*)", block, re.MULTILINE):
            assert shown in printed
    if page.name == "tutorial.md":
        pictures = re.findall(r"\(figures/(.*)\)", page.read_text("utf-8"))
        assert sorted(pictures) == sorted(path.name for path in tmp_path.glob("*.png"))


def test_the_readmes_two_examples_print_the_same(capsys):
    text = PAGES[0].read_text("utf-8").replace("\\\n", "")
    exec(BLOCK.search(text)[1], {})
    printed = capsys.readouterr().out
    (command,) = re.findall(r"^tumatch (estimate .*)$", text, re.MULTILINE)
    assert main(shlex.split(command)) == 0
    assert re.search(r"Intercept +-?\d\.\d+ +\d\.\d+", printed)
    assert capsys.readouterr().out == printed


def test_links_resolve_and_every_public_name_is_in_the_reference():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    for name in tm.__all__:
        assert getattr(tm, name) is not None and re.search(f"`{name}[`(]", reference), name


def test_environment_yml_lists_what_pyproject_does():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = project["dependencies"] + [
        r for name in extras if name not in ("cuda", "lint") for r in extras[name]
    ]
    listed = re.findall(r"^      - (\w\S*)$", (ROOT / "environment.yml").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(r for r in wanted if not r.startswith("tumatch-jax"))
    assert project["version"] == tm.__version__


def test_only_the_master_imports_highs():
    files = (ROOT / "tumatch_jax").rglob("*.py")
    assert [f.name for f in files if "import highspy" in f.read_text("utf-8")] == ["master.py"]


@pytest.mark.slow
def test_the_wheel_holds_all_that_the_command_needs(tmp_path):
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-deps",
        "--target",
        tmp_path,
        ROOT,
    ]
    subprocess.run(install, check=True, capture_output=True)
    script = (
        "import tumatch_jax as tm, tumatch_jax.cli as cli;"
        "print(tm.example_households(), tm.example_households().exists()); exit(cli.main(['demo']))"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    first = run.stdout.splitlines()[0]
    assert first.startswith(str(tmp_path.resolve())) and first.endswith("True")
