"""The README and the manual run, and print what they say."""

import re

import pytest
from render import PAGES, render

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
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([\w./-]+\.\w+|LICENSE)[#)]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
