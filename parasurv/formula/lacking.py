"""R's functions that a formula cannot use here, each with the nearest thing that it can."""

from collections.abc import Iterable
from typing import NoReturn

from parasurv.runtime.errors import InputError, UnsupportedError, nearest

_REMEDIES = {
    "pspline s": "For a smooth effect without a penalty, use ns(x, df=4).",
    "nsk rcs": "ns(x, df=3) is a natural cubic spline too, in another basis.",
    "lsp": "bs(x, knots=c(50, 60), degree=1) is a linear spline.",
    "pol polym": "Use poly(x, 2) for each variable, and cross them with *.",
    "tt": "For an effect that changes with time, cut the rows at every event time with "
    "parasurv.episodes.split(data, 'events', ...), and use a term such as x:log(stop).",
    "ridge": "Write its columns as ordinary terms, and call fit_regularized(alpha, L1_wt=0). "
    "penalty_factor={'z': 0} leaves a term unpenalised.",
    "frailty.gamma frailty.gaussian frailty.t": "frailty(id) is a shared gamma frailty, and "
    "cluster(id) gives errors that allow for the groups.",
    "strat": "Use strata(g).",
    "tcut": "Cut the rows at the breaks with parasurv.episodes.split, and use C(episode).",
    "cut2 findInterval": "Use cut(x, breaks, right=FALSE).",
    "ordered as.ordered scored": "Use factor(x), or C(x, Poly) for polynomial contrasts.",
    "droplevels catg": "Use factor(x), which drops unused levels.",
    "paste paste0": "Use interaction(a, b).",
    "cbind": "Write its columns as terms, joined with +.",
    "rank": "Use x.rank().",
    "nchar substr tolower toupper grepl trimws": "Use the column's .str methods.",
    "difftime": "Subtract the dates, as in end - start, which gives days.",
    "predict fitted residuals resid lag rep cumsum ave": "Compute the column beforehand.",
}
LACKING = {name: remedy for names, remedy in _REMEDIES.items() for name in names.split()}


def refuse_function(name: str, known: Iterable[str]) -> NoReturn:
    """Say that a formula calls what nobody has defined."""
    if name in LACKING:
        raise UnsupportedError(f"{name}() is an R function that parasurv lacks. {LACKING[name]}")
    raise InputError(
        f"The formula calls {name}(), a function that parasurv lacks, and that is not defined "
        f"where the call is made.{nearest(name, known)} If it is R's, use NumPy's or a method of "
        "the column, as in np.tanh(x) or x.abs(), or compute the column beforehand."
    )
