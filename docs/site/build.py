"""Build the manual as a site: python docs/site/build.py [FOLDER]. Any warning fails the build.

The README is the home page, and its tables order the pages of docs/. The reference has a page for
each of the package's public names. Nothing is listed here, so new pages and names just appear.
"""

import inspect
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sphinx.cmd.build import build_main

import tumatch_jax as tm

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]


def build(output: Path, root: Path = ROOT) -> int:
    """Gather the sources in a scratch folder, so that docs/ holds only what people wrote."""
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "source")
        shutil.copytree(root / "docs", source, ignore=shutil.ignore_patterns("site"))
        pages = sorted(page.stem for page in source.glob("*.md"))
        texts = {f"{page}.md": _relinked(root / f"docs/{page}.md", root, source) for page in pages}
        texts["index.md"] = _home(_relinked(root / "README.md", root, source), pages)
        (source / "reference").mkdir()
        for name, text in (*texts.items(), *_reference()):
            (source / name).write_text(text, "utf-8")
        folders = ["-c", HERE, "-d", Path(scratch, "cache"), source, output]
        return build_main(["--quiet", "--fail-on-warning", *map(str, folders)])


def _relinked(page: Path, root: Path, source: Path) -> str:
    """A page's text, with links that are written for a code host turned into the site's."""

    def relink(link: re.Match[str]) -> str:
        label, path, anchor = link.groups()
        target = (page.parent / path).resolve()
        if target == root / "README.md":
            return f"[{label}](index.md{anchor})"
        if target.is_dir():
            return label
        if not target.is_file():  # an address, or a fault for Sphinx to report
            return link[0]
        if target.is_relative_to(root / "docs"):
            return f"[{label}]({target.relative_to(root / 'docs').as_posix()}{anchor})"
        (source / "files").mkdir(exist_ok=True)  # a script or a notebook becomes a download
        name = "-".join(target.relative_to(root).parts)
        shutil.copy(target, source / "files" / name)
        return f"[{label}](files/{name})"

    return re.sub(r"\[([^]\n]*)\]\(([^)#\s]+)([^)\s]*)\)", relink, page.read_text("utf-8"))


def _home(readme: str, pages: list[str]) -> str:
    """With a group in the sidebar for each section that lists pages. The last takes the rest."""
    groups, rest = {}, dict.fromkeys([*pages, "reference/index"])
    for section in re.split(r"^#+ ", readme, flags=re.MULTILINE):
        for title, page in re.findall(r"^\| \[([^]]+)\]\(([^)#]+)\.md\)", section, re.MULTILINE):
            groups.setdefault(section.partition("\n")[0], []).append(f"{title} <{page}>")
            rest.pop(page, None)
    groups.setdefault(next(reversed(groups), "Manual"), []).extend(rest)
    trees = (_toctree([f":caption: {name}", *entries]) for name, entries in groups.items())
    return "\n".join([readme, *trees])


def _toctree(entries: list[str]) -> str:
    return "\n".join(["```{toctree}", ":hidden:", *entries, "```", ""])


def _reference() -> Iterator[tuple[str, str]]:
    """(path, text) of an index, a page per public name, and one for the types that they return."""
    public = {name: getattr(tm, name) for name in sorted(tm.__all__, key=str.lower)}
    # On some systems Logit.html and logit.html would be one file.
    stems = {name: f"{name}-class" if name[0].isupper() else name for name in public}
    shown = []
    for name, value in public.items():
        members = {k: getattr(value, k) for k in value.__all__} if inspect.ismodule(value) else {}
        entries = [_entry(f"tumatch_jax.{name}", value)]
        entries += [_entry(f"tumatch_jax.{name}.{k}", member) for k, member in members.items()]
        shown += [value, *members.values()]
        yield f"reference/{stems[name]}.rst", _page(f"tm.{name}", entries)
    returned = sorted(_returned(shown), key=lambda kind: kind.__name__)
    entries = [_entry(f"{kind.__module__}.{kind.__name__}", kind) for kind in returned]
    yield "reference/returned.rst", _page("Returned types", entries)
    lines = [
        "# Functions and classes\n",
        "After `import tumatch_jax as tm`. See also the [types that these return](returned.rst).",
        "\n| name | what it is |\n|---|---|",
        *(f"| [`{k}`]({stems[k]}.rst) | {_summary(value)} |" for k, value in public.items()),
        "",
        _toctree([*stems.values(), "returned"]),
    ]
    yield "reference/index.md", "\n".join(lines)


def _page(title: str, entries: list[str]) -> str:
    return "\n".join([title, "=" * len(title), "", *entries])


def _entry(path: str, value: Any) -> str:
    if not value.__doc__:
        raise ValueError(f"{path} is public, so it needs a docstring")
    if inspect.isclass(value):
        return f".. autoclass:: {path}\n   :members:\n   :undoc-members:\n   :inherited-members:\n"
    return f".. auto{'module' if inspect.ismodule(value) else 'function'}:: {path}\n"


def _summary(value: Any) -> str:
    return " ".join(inspect.cleandoc(value.__doc__).split("\n\n")[0].split()).replace("|", r"\|")


def _returned(shown: list[Any]) -> list[type]:
    """Our classes that the shown functions, methods and attributes give, and so on from those."""
    found = list(shown)
    for value in found:  # it grows as we go
        for kind in _results(value):
            if kind not in found and _is_ours(kind):
                found.append(kind)
    return found[len(shown) :]


def _is_ours(value: Any) -> bool:
    return value.__module__.startswith("tumatch_jax.")


def _results(value: Any) -> Iterator[type]:
    if inspect.ismodule(value):
        return
    if inspect.isclass(value):
        for name, member in inspect.getmembers(value):
            if inspect.isfunction(member) and _is_ours(member) and not name.startswith("_"):
                yield from _results(member)
        annotations = inspect.get_annotations(value)
        hints = [hint for name, hint in annotations.items() if not name.startswith("_")]
    else:
        hints = [inspect.signature(value).return_annotation]
    home = vars(sys.modules[value.__module__])
    names = re.findall(r"\w+", " ".join(map(str, hints)))
    yield from (home[name] for name in names if inspect.isclass(home.get(name)))


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT / "site"
    if build(folder):
        sys.exit(1)
    print(f"Open {folder / 'index.html'} in a browser.")
