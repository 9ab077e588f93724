"""Run the Python in the README and the manual, and write its output and figures into place.

A page's blocks share one namespace. A `text` block right after one holds what it prints, and an
image right after that holds the figure that it draws. Run `python docs/render.py` after a change;
the tests check that the pages still match their code. The README's table of pages is written from
the list in index.md, and support.md from the limits that the models declare.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
import pandas as pd
import support_page

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?P<figure>[^)]+)\)\n)?",
    re.DOTALL,
)


def with_contents(text):
    """Fill the table of pages, if the text has one."""
    index = (ROOT / "docs" / "index.md").read_text(encoding="utf-8")
    entries = re.findall(r"(?m)^- (\[.*\])\((.*?)\): (.*)\.$", index)
    rows = "".join(f"| {title}(docs/{file}) | {topic} |\n" for title, file, topic in entries)
    return re.sub(r"(\| page \| covers \|\n.*\n)(\|.*\n)*", lambda found: found[1] + rows, text)


def render(page, save_figures=False):
    """Give the page with each example's present output."""
    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    namespace = {"__name__": "__main__"}

    def run(example):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["code"], page.name, "exec"), namespace)
        if example["figure"]:
            assert plt.get_fignums(), f"{example['figure']} is not drawn by the code above it"
            plt.savefig(page.parent / example["figure"] if save_figures else io.BytesIO(), dpi=110)
        plt.close("all")
        text = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        output = f"\n```text\n{text}```\n" if text else ""
        return f"```python\n{example['code']}```\n{output}{example['image'] or ''}"

    wide = pd.option_context("display.width", 100, "display.max_columns", 20)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), wide:
        return EXAMPLE.sub(run, with_contents(page.read_text(encoding="utf-8")))


if __name__ == "__main__":
    (ROOT / "docs" / "support.md").write_text(support_page.page(), encoding="utf-8")
    for path in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        path.write_text(render(path, save_figures=True), encoding="utf-8")
