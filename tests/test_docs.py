"""The README and the manual run, and print what they say."""

import doctest
import importlib
import re

import pytest
from render import EXAMPLE, PAGES, ROOT, render

import parasurv as ps

NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_examples_print_what_the_page_shows(page):
    shown, printed = page.read_text("utf-8"), render(page)
    assert NUMBER.sub("", printed).split() == NUMBER.sub("", shown).split()
    for old, new in zip(NUMBER.findall(shown), NUMBER.findall(printed)):
        # Another machine may round the last printed digit the other way.
        decimals = len(old.partition("e")[0].partition(".")[2])
        last_digit = 10.0 ** (int(old.partition("e")[2] or 0) - decimals) * (decimals > 0)
        assert float(new) == pytest.approx(float(old), rel=0, abs=1.01 * last_digit)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_no_block_escapes_the_examples(page):
    """Python in another kind of fence would not run, and a stray output would go stale."""
    rest = EXAMPLE.sub("", page.read_text("utf-8"))
    assert set(re.findall(r"(?ms)^ *```(.*?)$.*?^ *```$", rest)) <= {"sh"}


def test_docstring_examples_print_what_they_show():
    runner, names = doctest.DocTestRunner(), {name: getattr(ps, name) for name in ps.__all__}
    for path in sorted((ROOT / "parasurv").rglob("[!_]*.py")):
        if ">>>" in path.read_text("utf-8"):
            module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
            for example in doctest.DocTestFinder().find(module, globs=names):
                runner.run(example)
    assert runner.tries
    assert not runner.failures


@pytest.mark.parametrize("module", ["", ".datasets", ".episodes", ".metrics", ".sklearn"])
def test_api_pages_name_everything_public(module):
    overview = (ROOT / "docs" / "api.md").read_text("utf-8")
    reference = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.rst"))
    for name in importlib.import_module(f"parasurv{module}").__all__:
        assert re.search(rf"[`.]{name}`", overview), name
        assert re.search(rf"(?m)[ .]{name}$", reference), name


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([\w./-]+\.\w+|LICENSE)[#)]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
