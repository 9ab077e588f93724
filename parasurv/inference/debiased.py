"""Estimate a few coefficients, with errors that allow for a lasso's choice among the others."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import scipy.sparse

from parasurv.core.family import Specification
from parasurv.data.dataset import Schema
from parasurv.data.encoder import design_encoder
from parasurv.fitting.unpenalised import announce
from parasurv.inference.controls import Controls, choose_controls
from parasurv.inference.fit import Inference, quiet_fit
from parasurv.inference.normal import Normal
from parasurv.inference.refits import jackknife_of_focus
from parasurv.inference.resampling import RESAMPLED
from parasurv.inference.sandwich import Sandwich
from parasurv.runtime.errors import (
    InputError,
    UnsupportedError,
    check_number,
    listed,
    nearest,
    warn,
)
from parasurv.runtime.state import stored
from parasurv.runtime.threads import serial_blas
from parasurv.runtime.types import Array

_LEAST_UNEXPLAINED = 0.05
_MOST_JACKKNIFED = 200  # With more clusters, the sandwich is about as good.


@stored("Debiased")
@dataclass(frozen=True, eq=False)
class Debiased:
    """The estimates of the `focus` columns of `spec`, and the names of the controls beside them."""

    spec: Specification
    focus: Array
    normal: Normal
    cov_type: str
    is_jackknifed: bool
    n_clusters: int
    alpha: float | None
    for_outcome: list[str]
    for_focus: list[str]
    n_indices: int
    trouble: str
    cautions: list[str]

    @property
    def controls(self) -> list[str]:
        """The columns that either lasso kept, in the design's order."""
        kept = {*self.for_outcome, *self.for_focus}
        return [name for name in self.spec.schema.names if name in kept]


@serial_blas()
def debias(
    spec: Specification,
    focus: object,
    alpha: object,
    cov_type: str | None,
    cov_kwds: Any,
    use_t: bool,
) -> Debiased:
    """Choose the controls, fit them with the focus, and warn of any trouble."""
    spec.require("fit_debiased")
    if cov_type in RESAMPLED:
        spec.require("fit_debiased", "resampled errors", what=f"cov_type={cov_type!r}")
    data = spec.rows("fit_debiased")
    names = np.array(spec.schema.names, object)
    columns = _read_focus(focus, spec.schema)
    level = None if alpha is None else check_number("alpha", alpha, 0)
    if (is_constant := ~spec.problem.scaling.usable[columns]).any():
        raise InputError(f"The focus {listed(names[columns[is_constant]])} is constant. Drop it.")
    if spec.family.has_intercept and not spec.schema.intercept:
        raise UnsupportedError(
            "fit_debiased needs an intercept, or a lasso could drop the columns that stand in for "
            "it. Take 0 or -1 out of the formula, or pass add_intercept=True."
        )
    if level:
        spec.require("penalty")
    sandwich = Sandwich.of(spec, cov_type, cov_kwds)
    units = data.units if sandwich.clusters is None else sandwich.clusters
    if units is not None and units.ndim == 2:  # Of two ways, the coarser one gives the thresholds.
        units = min(units, key=np.max)
    controls = choose_controls(spec, columns, units, sandwich.cov_type == "nonrobust", level)
    _check_identified(spec, columns, controls)
    final = _final_model(spec, columns, controls)
    fit = quiet_fit(final, None, cov_type, cov_kwds, use_t=use_t)
    normal = fit.normal.take(final.layout.coefficients[: len(columns)])
    cov, is_default = None, level is None and "use_correction" not in (cov_kwds or {})
    if is_default and not np.ndim(fit.correction) and 0 < fit.n_clusters <= _MOST_JACKKNIFED:
        cov = jackknife_of_focus(fit.estimate, cast(Array, fit.clusters), np.arange(len(columns)))
    found = Debiased(
        spec,
        columns,
        normal if cov is None else replace(normal, cov=cov),
        fit.cov_type,
        cov is not None,
        fit.n_clusters,
        level,
        list(names[controls.for_outcome]),
        list(names[controls.for_focus]),
        len(controls.indices),
        fit.estimate.trouble,
        [*_cautions(spec, columns, controls, fit), *fit.estimate.defects],
    )
    for caution in found.cautions:
        warn(caution)
    announce(replace(fit.estimate, stored_defects=[]))
    return found


def _read_focus(focus: object, schema: Schema) -> Array:
    known = {name: [j] for j, name in enumerate(schema.names)} | schema.term_columns()
    wanted = [str(name) for name in np.atleast_1d(np.asarray(focus, object))]
    if unknown := [name for name in wanted if name not in known]:
        raise InputError(
            f"focus names {listed(unknown)}, which is not a covariate or a term of the model."
            f"{nearest(unknown[0], known)} It has {listed(dict.fromkeys(schema.terms))}."
        )
    if not wanted:
        raise InputError("focus is empty. Name the terms or columns whose effects you want.")
    return np.unique([j for name in wanted for j in known[name]])


def _check_identified(spec: Specification, focus: Array, controls: Controls) -> None:
    names = np.array(spec.schema.names, object)
    if len(lost := names[focus[controls.unexplained < 1e-9]]):
        remedy = "Drop those" + (", or raise alpha" if len(controls.for_focus) > 20 else "")
        raise InputError(
            f"The focus {listed(lost)} is determined by the strata or by other columns, so its "
            f"effect cannot be told from theirs. {remedy}. The lasso for it kept: "
            f"{listed(names[controls.for_focus]) or 'nothing'}."
        )
    if controls.size >= spec.sample.n_informative:
        raise InputError(
            f"The focus and the controls that were kept make {controls.size:,} columns, for "
            f"{spec.sample.n_counted:,} rows. Use a smaller focus, or raise alpha or leave it out."
        )


def _final_model(spec: Specification, focus: Array, controls: Controls) -> Specification:
    """Give the model of the focus, the controls and the indices, in that order."""
    data = spec.rows("fit_debiased")
    columns = np.r_[focus, controls.columns]
    parts = [data.exog[:, columns], data.exog @ controls.indices.T]
    is_sparse = scipy.sparse.issparse(data.exog)
    exog = scipy.sparse.hstack(parts, "csc") if is_sparse else np.hstack(parts)
    names = [spec.schema.names[j] for j in columns]
    names += [f"index {k + 1} of the other controls" for k in range(len(controls.indices))]
    schema = replace(spec.schema, names=names, terms=names, intercept_at=0)
    schema = replace(schema, encoder=design_encoder(schema, has_offset=False))
    return replace(spec, data=replace(data, exog=exog), schema=schema)


def _cautions(spec: Specification, focus: Array, controls: Controls, fit: Inference) -> list[str]:
    n_clusters, are_counts = fit.n_clusters, fit.cov_type == "nonrobust"
    found, count = [], controls.size
    if weak := [spec.schema.names[j] for j in focus[controls.unexplained < _LEAST_UNEXPLAINED]]:
        found.append(
            f"The controls nearly determine {listed(weak)}: they leave "
            f"{controls.unexplained.min():.1%} of its variance. The estimate rests on "
            "little, and a control that was missed can bias it much."
        )
    events = max(spec.sample.n_events, round(spec.sample.events.sum()) * are_counts)
    for size, least, noun in ((events, 5, "events"), (n_clusters, 2, "clusters")):
        if 0 < size < least * count:
            found.append(
                f"The final fit has {count:,} columns for {size:,} {noun}. That is too many "
                "controls for its intervals to be trusted: they are likely too narrow."
            )
    return found
