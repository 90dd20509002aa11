"""Every link in the project's Markdown leads somewhere, and so does every path under docs/ that any file names."""

import os
import re
from collections import Counter
from functools import cache
from pathlib import Path
from urllib.parse import unquote, urlsplit

from markdown_it import MarkdownIt

from tests.support.samples import ROOT

MARKDOWN = MarkdownIt().enable("table")
NOT_OURS = re.compile(r"\.(?!ci$|github$).*|__pycache__|node_modules|dist|build|capbroker-data")


def files(root):
    for folder, folders, names in os.walk(root):
        folders[:] = [name for name in folders if not NOT_OURS.fullmatch(name)]
        yield from filter(Path.is_file, (Path(folder, name) for name in names))


def pages(root):
    return [path for path in files(root) if path.suffix == ".md"]


@cache
def tokens(page):
    return MARKDOWN.parse(page.read_text("utf-8"))


def anchors(page):
    """As GitHub makes them from the headings. A heading that is repeated gets a number."""
    seen = Counter()
    for before, token in zip(tokens(page), tokens(page)[1:], strict=False):
        if before.type == "heading_open":
            heading = "".join(each.content for each in token.children if each.type in ("text", "code_inline"))
            anchor = re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
            yield f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor
            seen[anchor] += 1


def links(page):
    """The targets within the project of the page's links and pictures."""
    targets = []
    for token in (each for block in tokens(page) for each in block.children or [block]):
        targets += [token.attrs[name] for name in ("href", "src") if name in token.attrs]
        if token.type.startswith("html_"):
            targets += re.findall(r'(?:href|src)="([^"]*)"', token.content)
    return [unquote(target) for target in targets if not urlsplit(target).scheme]


def mentions(path):
    """The paths under docs/ in a file's text, also those that Python joins, as in `ROOT / "docs" / "page.md"`."""
    text = path.read_text("utf-8", "replace")
    joined = re.findall(r'(?i)\bdocs"?((?: / "[\w./-]+")+)', text)
    written = re.findall(r"(?<![\w./-])(?:\.\.?/)*(docs/[\w./-]*[\w/](?:#[\w-]+)?)", text)
    return written + ["docs" + parts.replace(' / "', "/").replace('"', "") for parts in joined]


def destination(source, target):
    name = target.partition("#")[0]
    return (source.parent / name).resolve() if name else source


def leads_somewhere(source, target):
    path, anchor = destination(source, target), target.partition("#")[2]
    return path.exists() and (not anchor or (path.suffix == ".md" and anchor in anchors(path)))


def broken_links(root):
    found = ((page, target) for page in pages(root) for target in links(page))
    return {f"{page.relative_to(root)}: {target}" for page, target in found if not leads_somewhere(page, target)}


def broken_mentions(root):
    found = ((path, target) for path in files(root) if not path.samefile(__file__) for target in mentions(path))
    top = root / "README.md"
    return {f"{path.relative_to(root)}: {target}" for path, target in found if not leads_somewhere(top, target)}


def test_every_link_leads_somewhere():
    assert broken_links(ROOT) == set()


def test_every_docs_path_that_a_file_names_exists():
    assert broken_mentions(ROOT) == set()


def test_every_page_of_the_manual_can_be_reached_from_the_readme():
    reached = [ROOT.resolve() / "README.md"]
    for page in reached:
        linked = {destination(page, target) for target in links(page)}
        reached += [path for path in linked if path.suffix == ".md" and path.exists() and path not in reached]
    assert {page.resolve() for page in pages(ROOT / "docs")} - set(reached) == set()


def test_the_checks_find_what_is_broken_and_nothing_else(tmp_path):
    (tmp_path / "docs/guides").mkdir(parents=True)
    (tmp_path / "docs/guides/a.md").write_text(
        "# The `up` command\n## Again\n## Again\n"
        "```sh\n# No heading [or link](code.md)\n```\n"
        "[a](#the-up-command) [b](../guides/a.md#again-1) [c](https://example.com/docs/far.md)\n"
        '[d](#no-heading-or-link) ![e](gone.png) [f][ref] <img src="gone.svg">\n\n'
        "| A table |\n|---|\n| [over](../a.md) |\n\n"
        "[ref]: gone.md\n"
    )
    (tmp_path / "code.py").write_text(
        '# See docs/guides/a.md#again, docs/guides/a.md#never and ../docs/gone.md.\nROOT / "docs" / "a.md"\n'
        'DOCS / "guides" / "a.md"\n'
    )
    targets = ("#no-heading-or-link", "gone.png", "gone.md", "gone.svg", "../a.md")
    assert broken_links(tmp_path) == {f"docs/guides/a.md: {target}" for target in targets}
    targets = ("docs/guides/a.md#never", "docs/gone.md", "docs/a.md")
    assert broken_mentions(tmp_path) == {f"code.py: {target}" for target in targets}
