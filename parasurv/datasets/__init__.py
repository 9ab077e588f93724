"""Small public data sets. CREDITS.md, beside the files, gives their sources and licences."""

from importlib import resources

import pandas as pd

from parasurv.runtime.errors import check_choice

__all__ = ["load"]

_FROM_R = "From the R package survival, licence LGPL (>= 2)."
_CREDITS = {
    "lung": f"Loprinzi and others (1994), Journal of Clinical Oncology 12:601. {_FROM_R}",
    "veteran": "Kalbfleisch and Prentice (1980), The Statistical Analysis of Failure Time Data. "
    f"{_FROM_R}",
    "heart": f"Crowley and Hu (1977), JASA 72:27. {_FROM_R}",
    "colon": "Moertel and others (1990), NEJM 322:352. From the R package survival, as cut by "
    "SurvSet, licence GPL 3.",
    "rossi": "Rossi, Berk and Lenihan (1980), Money, Work and Crime. From lifelines, licence MIT.",
    "mgus2": f"Kyle and others (2002), NEJM 346:564. {_FROM_R}",
}
_FACTORS = {
    "veteran": ["celltype"],
    "heart": ["transplant"],
    "colon": ["rx", "sex", "differ", "obstruct", "perfor", "adhere", "node4"],
    "mgus2": ["sex", "cause"],
}


def load(name: str) -> pd.DataFrame:
    """Load a bundled data set.

    Parameters
    ----------
    name : {"lung", "veteran", "heart", "colon", "rossi", "mgus2"}
        - "lung": 228 patients with advanced lung cancer; ``Surv(time, status)``.
        - "veteran": 137 patients in a lung cancer trial; ``Surv(time, status)``.
        - "heart": 103 candidates for a heart transplant; ``Surv(start, stop, event)``.
        - "colon": 929 patients in a colon cancer trial; ``Surv(time, event)``.
        - "rossi": 432 released prisoners; ``Surv(week, arrest)``.
        - "mgus2": 1,384 patients with a monoclonal gammopathy, followed to a plasma-cell malignancy
          or death; ``Surv(months, cause, censored="censored")``.

    Returns
    -------
    DataFrame
        Factors are categories. ``attrs["credit"]`` gives the source and the licence.
    """
    check_choice("name", name, _CREDITS)
    with (resources.files(__name__) / f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file)
    frame = frame.astype(dict.fromkeys(_FACTORS.get(name, []), "category"))
    frame.attrs["credit"] = _CREDITS[name]
    return frame
