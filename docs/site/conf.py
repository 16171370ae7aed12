"""Sphinx's settings. The site must need no network, to build or to read."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx import addnodes
from sphinx.application import Sphinx

project = html_title = "tumatch-jax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = myst_dmath_allow_space = False  # as on a code host: $5 is money
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes = False  # they would make --draws a dash

default_role = "code"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]  # one entry may name several
napoleon_use_param = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["assets"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_copy_source = html_show_copyright = html_show_sphinx = html_use_index = False
html_domain_indices = False
html_show_search_summary = False  # browsers will not fetch excerpts from disk

_CODE = re.compile(r"(`[^`]*`|^ *>>> .*(?:\n.+)*)", re.MULTILINE)
_INDEXED = re.compile(r"(?<![A-Za-z_])([A-Za-zΑ-ω]\u0302?)_([a-z0-9]{1,2}(?![a-z0-9_])|\{.*?\})")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
    app.connect("autodoc-process-docstring", _as_plain_text, priority=400)  # before Napoleon
    app.connect("autodoc-skip-member", _is_described_by_its_class)
    app.connect("doctree-read", _lower_subscripts)


def _mathml(translator: Any, node: nodes.Element) -> None:
    """Browsers typeset MathML themselves, with no script and no web font."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def _as_plain_text(app: Sphinx, kind: str, name: str, value: Any, _: Any, lines: list[str]) -> None:
    """Docstrings are written for `help()`: outside code, |x| and a * b are not markup."""
    pieces = _CODE.split("\n".join(lines))
    pieces[::2] = [re.sub(r"[*|]|_(?!\w)", r"\\\g<0>", prose) for prose in pieces[::2]]
    pieces[1::2] = [f"{code}\\ " if code[0] == "`" else code for code in pieces[1::2]]
    lines[:] = "".join(pieces).split("\n")


def _is_described_by_its_class(app: Sphinx, kind: str, name: str, value: Any, *_: Any) -> Any:
    """Fields stand under Args or Attributes; only our methods and properties get entries."""
    code = value.fget if isinstance(value, property) else value
    is_ours = inspect.isroutine(code) and str(getattr(code, "__module__", "")).startswith(
        "tumatch_jax."
    )
    # Generated methods, such as Free.sum, exist only to explain that they do not work.
    return None if is_ours and "<locals>" not in getattr(code, "__qualname__", "") else True


def _lower_subscripts(app: Sphinx, tree: nodes.document) -> None:
    """Plain text such as Φ_xy reads well anywhere; here it gets a real subscript."""
    verbatim = nodes.literal | nodes.FixedTextElement | nodes.math | addnodes.literal_strong
    for text in list(tree.findall(nodes.Text)):
        if _INDEXED.search(text) and not any(isinstance(n, verbatim) for n in _ancestors(text)):
            first, *rest = _INDEXED.split(text)
            parts: list[nodes.Node] = [nodes.Text(first)]
            for base, index, after in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
                parts += [
                    nodes.Text(base),
                    nodes.subscript("", index.strip("{}")),
                    nodes.Text(after),
                ]
            text.parent.replace(text, parts)


def _ancestors(node: nodes.Node) -> Iterator[nodes.Node]:
    while node := node.parent:
        yield node
