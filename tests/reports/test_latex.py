"""A summary's LaTeX needs no package, whatever its labels hold."""

import shutil
import subprocess

import numpy as np
import pytest
from support import simulated

import parasurv as ps
from parasurv.reports.latex import latex

LABELS = ["≥65", "5 µg/m²", "37 °C ± ½", "Łódź, Kraśnik ę", "年齢 😀", '"a"\n\nb', "β–Ж", "[x]*\\"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("≥65", r"$\geq$65"),
        ("5\xa0µg/m²", r"5 $\mu$g/m\textsuperscript{2}"),
        ("Jose\u0301 Müller", r"Jos\'{e} M\"{u}ller"),
        ("a_b<5%", r"a\_b\textless{}5\%"),
    ],
)
def test_known_spellings(text, expected):
    assert latex(text) == expected


def test_summaries_compile_in_a_bare_article(tmp_path):
    data = simulated(200).assign(âge=np.resize(LABELS, 200))
    model = ps.Weibull.from_formula("Surv(time, event) ~ âge + I(x0^2)", data)
    results = [model.fit(), model.fit().get_margeff(), model.fit_path(n_alphas=4)]
    every = "".join(map(chr, [*range(0x600), *range(0x1E00, 0x2300)]))
    body = "\n".join([*(result.summary().as_latex() for result in results), *map(latex, every)])
    assert body.isascii()
    if shutil.which("pdflatex"):
        text = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
        (tmp_path / "table.tex").write_text(text)
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "table.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True)
        assert done.returncode == 0, done.stdout[-800:]
