"""The summaries of an unpenalised fit, a penalised one and a path."""

import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from parasurv.core.estimate import Estimate
from parasurv.core.family import Specification
from parasurv.core.wording import Wording
from parasurv.fitting.path import Path
from parasurv.fitting.selection import Selection
from parasurv.inference.fit import Inference, cautions
from parasurv.inference.normal import Normal, statistic_name
from parasurv.inference.wald import overall_statistic
from parasurv.reports.mixings import mixing_notes, structure_notes
from parasurv.reports.summary import Summary, freedom_note, limit_names, number, p_value
from parasurv.runtime.errors import (
    check_count,
)
from parasurv.runtime.types import Array


def sample_facts(spec: Specification) -> dict[str, str]:
    """Count the rows and events."""
    sample, schema = spec.sample, spec.schema
    facts = {"Rows used": f"{sample.n_rows:,}", "Rows dropped": f"{schema.n_dropped:,}"}
    if sample.n_subjects:
        facts["Subjects"] = f"{sample.n_subjects:,}"
    facts["Events"] = f"{sample.n_events:,}"
    if sample.n_inexact:
        facts["of them in intervals"] = f"{sample.n_inexact:,}"
    if sample.width:
        facts["in periods of width"] = f"{sample.width:g}"
    if sample.total_weight != sample.n_units:
        facts["Sum of weights"] = f"{sample.total_weight:,.6g}"
    if sample.n_groups:
        facts["Groups"] = f"{sample.n_groups:,}"
    if schema.strata is not None:
        facts["Strata"] = f"{schema.n_strata:,}"
    return facts


def model_notes(spec: Specification) -> list[str]:
    """Say what was fitted and how the data was read."""
    schema = spec.schema
    fitted = " ".join((schema.formula or schema.response).split())
    fitted = fitted if len(fitted) <= 200 else textwrap.wrap(fitted, 196)[0] + " ..."
    return [
        f"Model: {fitted}",
        spec.wording.meaning,
        *spec.family.notes(),
        *structure_notes(spec),
        *spec.sample.notes,
    ]


def weights_note(spec: Specification, cov_type: str) -> str:
    """Say what plain errors take a weight for."""
    if cov_type != "nonrobust" or not spec.sample.is_weighted:
        return ""
    return (
        "The errors take a weight for so many repeated rows. For sampling or propensity weights, "
        "use cov_type='robust'."
    )


def thinned(count: int, most: int = 20, keep: Any = ()) -> np.ndarray:
    """Choose evenly spaced rows of a long table."""
    return np.union1d(np.linspace(0, count - 1, min(count, most)).round(), keep).astype(int)


def _trouble(estimate: Estimate) -> str:
    return estimate.trouble and f"The fit did not converge. {estimate.trouble}"


def _sections(spec: Specification) -> pd.Index:
    """Name the first row of each extra parameter, once any of them has covariates."""
    family = spec.family
    firsts = [*family.extras, *(mixing.names[0] for mixing in family.mixings.values())]
    return spec.names[spec.places_of(firsts if spec.schema.ancillary else [])]


def covariance_facts(fit: Inference) -> dict[str, str]:
    """Name the covariance, and count its clusters and draws."""
    counts = {"Clusters": fit.n_clusters, "Draws": fit.n_draws}
    return {"Covariance": fit.cov_type} | {name: f"{n:,}" for name, n in counts.items() if n}


def fit_summary(fit: Inference, alpha: float, title: str | None) -> Summary:
    """Gather the facts, the coefficients and the notes of an unpenalised fit."""
    estimate, spec = fit.estimate, fit.estimate.spec
    facts = sample_facts(spec) | {"Converged": "NO" if estimate.trouble else "yes"}
    facts |= covariance_facts(fit)
    if spec.wording.criterion:
        facts[spec.wording.criterion] = f"{estimate.llf:.2f}"
        facts |= {name.upper(): f"{fit.criterion(name):.2f}" for name in ("aic", "bic")}
    facts |= _overall_test(fit)
    if spec.has_rows or estimate.stored_concordance is not None:
        error = "" if np.isnan(se := estimate.concordance_se) else f" (se {se:.3f})"
        facts["Concordance"] = f"{estimate.concordance:.3f}{error}"
    notes = [
        _trouble(estimate),
        *cautions(fit),
        freedom_note(fit.df, fit.n_clusters),
        weights_note(spec, fit.cov_type),
        *_natural_extras(fit, alpha),
        *mixing_notes(fit, alpha),
        *model_notes(spec),
        *estimate.defects,
    ]
    if fit.is_refit:
        notes.append(
            "The columns were selected on this data, and that is not accounted for: the standard "
            "errors and p-values are too small. The model's fit_debiased gives valid ones."
        )
    if fit.is_firth:
        notes.append(
            "With Firth's correction. The p-values, the intervals and the LR test come from the "
            "penalised likelihood, and not from z. The log-likelihood shown is unpenalised."
        )
    is_ratio = np.isin(np.arange(len(fit.cov)), spec.layout.coefficients)
    table = coefficient_cells(
        fit.normal, fit.pvalues, fit.limits(alpha), alpha, spec.wording, is_ratio
    )
    table.loc[spec.mixing_names, table.columns[2:4]] = ""
    return Summary(title or spec.wording.title, facts, table, notes, _sections(spec))


def _overall_test(fit: Inference) -> dict[str, str]:
    """Test all covariates at once; a likelihood ratio would ignore a robust covariance."""
    df = fit.df_model
    if not df:
        return {}
    ratio = max(2 * (fit.estimate.llf - fit.llnull), 0.0)
    if fit.is_firth:
        name, statistic = "LR", fit.firth_tests.statistic
    elif fit.cov_type == "nonrobust" and not np.isnan(ratio):
        name, statistic = "LR", ratio
    elif fit.df < np.inf:
        statistic = overall_statistic(fit) / df
        return {
            f"F test, {df} and {fit.df:.0f} df": f"{statistic:.2f}",
            "F p-value": f"{special.fdtrc(df, fit.df, statistic):.3g}",
        }
    else:
        name, statistic = "Wald", overall_statistic(fit)
    return {
        f"{name} test, {df} df": f"{statistic:.2f}",
        f"{name} p-value": f"{special.chdtrc(df, statistic):.3g}",
    }


def coefficient_cells(
    normal: Normal, pvalues: Array, limits: Array, alpha: float, words: Wording, is_ratio: Array
) -> pd.DataFrame:
    """Spell out some estimates, with their limits on the scale of ratios if there is one."""
    letter = statistic_name(normal.df)
    cells = {
        words.coefficient: [*map(number, normal.params)],
        "std err": [*map(number, normal.bse)],
        letter: [f"{z:.2f}" for z in normal.z],
        f"P>|{letter}|": [*map(p_value, pvalues)],
    }
    ends = dict(zip(limit_names(alpha), limits.T))
    if words.ratio is None:
        cells |= {name: [*map(number, values)] for name, values in ends.items()}
    else:
        for name, values in {words.ratio: normal.params, **ends}.items():
            with np.errstate(over="ignore"):
                ratios = np.exp(values)
            cells[name] = [
                number(r, 3) if has_ratio else "" for r, has_ratio in zip(ratios, is_ratio)
            ]
    table = pd.DataFrame(cells, normal.index, dtype=object)
    table.iloc[~normal.is_free] = ["0", "(omitted)", *[""] * (table.shape[1] - 2)]
    return table


def _natural_extras(fit: Inference, alpha: float) -> Iterator[str]:
    """Give each shape or scale on its natural scale."""
    spec, strata = fit.estimate.spec, fit.estimate.spec.schema.strata
    suffixes = [""] if strata is None else [f" in stratum {label}" for label in strata.labels]
    table = np.c_[fit.estimate.params, fit.limits(alpha)]
    level = f"{100 - 100 * alpha:g}%"
    for name, places in zip(spec.family.extras, spec.layout.extras.T):
        if name not in spec.schema.varied and (natural := spec.family.natural(name)):
            label, is_log = natural
            with np.errstate(over="ignore"):
                values = np.exp(table[places]) if is_log else table[places]
            for suffix, (value, low, high) in zip(suffixes, values):
                yield f"{label}{suffix}: {value:.4g}, {level} interval {low:.4g} to {high:.4g}."


def alpha_text(fit: Selection) -> str:
    """Write a fit's alpha."""
    return "by column" if np.ndim(fit.alpha) else f"{fit.alpha:.4g}"


def selection_summary(fit: Selection, top: int, title: str | None) -> Summary:
    """Summarise a penalised fit, with its `top` largest coefficients."""
    estimate, spec = fit.estimate, fit.estimate.spec
    n_hidden = len(fit.support) - check_count("top", top)
    facts = sample_facts(spec) | {
        "Converged": "NO" if estimate.trouble else "yes",
        "KKT violation": f"{fit.kkt:.1e}",
        "alpha": alpha_text(fit),
        "L1_wt": f"{fit.L1_wt:g}",
        "Selected": f"{len(fit.support):,} of {len(fit.sd):,}",
    }
    if spec.wording.criterion:
        facts["Log-likelihood"] = f"{estimate.llf:.2f}"
    notes = [
        _trouble(estimate),
        f"{n_hidden:,} smaller coefficients are not shown; see params." if n_hidden > 0 else "",
        *model_notes(spec),
        *estimate.defects,
        "Coefficients that are exactly zero are left out. For tests, see fit_debiased or refit().",
    ]
    title = title or f"{spec.wording.title}: {fit.label}"
    return Summary(title, facts, _largest(fit, top), notes, _sections(spec))


def _largest(fit: Selection, top: int) -> pd.DataFrame:
    """Spell out the unpenalised parameters and the `top` largest coefficients."""
    spec, params, support = fit.estimate.spec, fit.estimate.params, fit.support
    layout, effect = spec.layout, spec.wording.ratio
    scaled = params[layout.coefficients] * fit.sd
    shown = support[np.argsort(-np.abs(scaled[support]), kind="stable")[:top]]
    rows = {j: ["", ""] for j in layout.others}
    for j, value in zip(layout.coefficients[shown], scaled[shown]):
        rows[j] = [number(value), number(np.exp(min(params[j], 700)), 3)]
    places = sorted(rows)
    table = pd.DataFrame(
        [[number(params[j]), *rows[j]] for j in places],
        spec.names[places],
        [spec.wording.coefficient, "per SD", effect],
    )
    return table if effect else table.iloc[:, :2]


def path_summary(path: Path) -> Summary:
    """Summarise a path at up to twenty of its alphas, and where AIC and BIC are lowest."""
    spec = path.spec
    aic, bic = path.criterion("aic"), path.criterion("bic")
    rows = thinned(len(path), 20, [aic.argmin(), bic.argmin()])
    active = path.params[rows][:, spec.layout.coefficients] != 0
    entering = [np.flatnonzero(new) for new in active & ~np.roll(active, 1, axis=0)]
    entering[0] = np.flatnonzero(active[0])
    table = pd.DataFrame(
        {
            "alpha": [f"{alpha:.4g}" for alpha in path.alphas[rows]],
            "df": [f"{df:,}" for df in path.df[rows]],
            "log-lik": [f"{llf:.2f}" for llf in path.llf[rows]],
            "AIC": [f"{aic[k]:.2f}" + ("*" if k == aic.argmin() else " ") for k in rows],
            "BIC": [f"{bic[k]:.2f}" + ("*" if k == bic.argmin() else " ") for k in rows],
            "enters": [_first_names(spec.schema.names, new) for new in entering],
        },
        pd.Index(rows, name="k"),
    )
    facts = sample_facts(spec) | {
        "Covariates": f"{len(path.sd):,}",
        "Alphas": f"{len(path)}",
        "L1_wt": f"{path.L1_wt:g}",
        "Worst KKT violation": f"{path.kkt.max():.1e}",
    }
    notes = ["* marks the lowest value. path[k] is the fit in row k.", path.stop_reason]
    if not spec.serves("likelihood"):
        table = table.drop(columns="log-lik")
        notes.append(
            "There is no likelihood: AIC and BIC use kappa * (b'Db - 2b'd) as the deviance, "
            "with kappa = d'inv(B)d / d'inv(D)d over the columns that ever enter."
        )
    title = f"{spec.wording.title}: {path.label} path"
    return Summary(title, facts, table, notes + model_notes(spec))


def _first_names(names: list[str], columns: Array) -> str:
    text = ", ".join(names[j] for j in columns[:2])
    if len(text) > 28:
        text = text[:25] + "..."
    return f"{text} +{len(columns) - 2}" if len(columns) > 2 else text
