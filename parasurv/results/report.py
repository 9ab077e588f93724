"""The summary of an unpenalised fit."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from parasurv.results.summary import Summary, model_notes, number, p_value, sample_facts


def fit_summary(result: Any, alpha: float, title: str) -> Summary:
    """Gather the facts, the coefficients and the notes."""
    model = result.model
    facts = sample_facts(model) | {"Converged": "yes" if result.converged else "NO"}
    facts["Covariance"] = result.cov_type
    if result._n_clusters:
        facts["Clusters"] = f"{result._n_clusters:,}"
    if model._has_likelihood:
        facts["Partial log-likelihood" if model._has_baseline else "Log-likelihood"] = (
            f"{result.llf:.2f}"
        )
        facts |= {"AIC": f"{result.aic:.2f}", "BIC": f"{result.bic:.2f}"}
    facts |= _overall_test(result)
    if model._has_rows or result._concordance is not None:
        facts["Concordance"] = f"{result.concordance:.3f}"
    limits = result.conf_int(alpha)
    notes = [
        "" if result.converged else f"The fit did not converge. {result._trouble}",
        *_natural_extras(result, limits, alpha),
        *model_notes(model),
        *model._defects(result._values),
        "The columns were selected on this data, and that is not accounted for: the standard "
        "errors and p-values are too small." * result._is_refit,
    ]
    return Summary(title, facts, _coefficients(result, limits, alpha), notes)


def _overall_test(result: Any) -> dict[str, str]:
    """Test all covariates at once; a likelihood ratio would ignore a robust covariance."""
    df, places = result.df_model, result.model._layout.coefficients
    name, statistic = "LR", max(2 * (result.llf - result.llnull), 0.0)
    if result.cov_type != "nonrobust" or np.isnan(statistic):
        z, errors = result.tvalues.to_numpy()[places], result.bse.to_numpy()[places]
        name, statistic = "Wald", np.nan
        if np.isfinite(z).all() and df:
            correlation = result.normalized_cov_params[np.ix_(places, places)] / np.outer(
                errors, errors
            )
            if np.linalg.eigvalsh(correlation)[0] > 1e-12:  # Too few clusters make it singular.
                statistic = z @ np.linalg.solve(correlation, z)
    if not df:
        return {}
    test = {f"{name} test, {df} df": f"{statistic:.2f}"}
    return test | {f"{name} p-value": f"{special.chdtrc(df, statistic):.3g}"}


def _coefficients(result: Any, limits: pd.DataFrame, alpha: float) -> pd.DataFrame:
    table = pd.DataFrame(
        {
            "excess hazard" if result.model._effect is None else "coef": result.params.map(number),
            "std err": result.bse.map(number),
            "z": result.tvalues.map("{:.2f}".format),
            "P>|z|": result.pvalues.map(p_value),
        },
        dtype=object,
    )
    ends = {f"[{alpha / 2:g}": limits[0], f"{1 - alpha / 2:g}]": limits[1]}
    if result.model._effect is None:
        return table.assign(**{name: values.map(number) for name, values in ends.items()})
    is_ratio = np.isin(np.arange(len(table)), result.model._layout.coefficients)
    for name, values in {result.model._effect: result.params, **ends}.items():
        with np.errstate(over="ignore"):
            table[name] = [number(np.exp(v), 3) * bool(keep) for v, keep in zip(values, is_ratio)]
    return table


def _natural_extras(result: Any, limits: pd.DataFrame, alpha: float) -> list[str]:
    """Give each shape or scale on its natural scale."""
    model, notes = result.model, []
    strata = model._schema.strata
    suffixes = [""] if strata is None else [f" in stratum {label}" for label in strata.labels]
    for name, places in zip(model._extra_names(), model._layout.extras.T):
        is_log = name.startswith(("log(", "piece["))
        if not (is_log or name in ("shape", "Q")):
            continue
        label = name.removeprefix("log(").removesuffix(")").capitalize()
        label = f"Hazard ratio of {name} to the first piece" if name.startswith("piece") else label
        for j, suffix in zip(places, suffixes):
            values = np.array([result.params.iloc[j], *limits.iloc[j]])
            with np.errstate(over="ignore"):
                value, low, high = (f"{v:.4g}" for v in (np.exp(values) if is_log else values))
            notes.append(
                f"{label}{suffix}: {value}, {100 - 100 * alpha:g}% interval {low} to {high}."
            )
    return notes
