"""Turn the user's penalty into a weighted elastic net for each alpha."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from parasurv.core.family import Specification
from parasurv.core.problem import TIGHT
from parasurv.fitting.first_estimate import first_estimate, mean_curvature
from parasurv.fitting.vectors import by_covariate, nonnegative
from parasurv.losses.base import DataLoss
from parasurv.losses.grouped import GroupedLoss
from parasurv.penalties import MCP, SCAD, Adaptive, Group, Penalty
from parasurv.runtime.errors import InputError, check_number, listed
from parasurv.runtime.state import stored
from parasurv.runtime.types import Array
from parasurv.solver.newton import Solver
from parasurv.solver.penalty import ElasticNet


@stored("PenaltyOptions")
@dataclass(frozen=True, eq=False)
class Options:
    """Everything about a penalised fit except alpha."""

    L1_wt: float
    penalty: Penalty
    penalty_factor: Any
    standardize: bool
    tol: float

    def __post_init__(self) -> None:
        check_number("L1_wt", self.L1_wt, 0, 1)
        check_number("tol", self.tol, 0, strict=True)
        if self.standardize not in (True, False):
            raise InputError(f"standardize must be True or False, not {self.standardize!r}.")
        if not isinstance(self.penalty, Penalty):
            raise InputError(
                f"penalty must be None or one of Adaptive(), SCAD(), MCP() and Group(), not "
                f"{self.penalty!r}. L1_wt chooses between lasso (1) and ridge (0)."
            )

    @property
    def label(self) -> str:
        """Name the penalty."""
        kind = {1.0: "lasso", 0.0: "ridge"}.get(self.L1_wt, "elastic net")
        return kind if self.penalty is None else f"{kind} ({self.penalty._label()})"


class Weighting:
    """The penalty of each column of one model.

    Attributes
    ----------
    shares, factors, weights : ndarray
        Each multiplies alpha; `weights` does so in the L1 part only.
    unit : ndarray
        Leads from the solver's columns to the penalised scale.
    allowed, is_penalised : ndarray
        Which columns may enter, and which of those pay for it.
    concave : SCAD, MCP or None
        The penalty, if its weights depend on alpha and on an earlier estimate.
    """

    def __init__(self, spec: Specification, options: Options, shares: Array | None = None) -> None:
        spec.require("penalty")
        self.spec, self.options = spec, options
        self.problem = spec.problem
        self.loss: DataLoss | GroupedLoss = self.problem.loss
        penalty, scaling, p = options.penalty, self.problem.scaling, self.loss.n_columns
        self.concave = penalty if isinstance(penalty, SCAD | MCP) else None
        self.shares = np.ones(p) if shares is None else shares
        factors = np.ones(p)
        if options.penalty_factor is not None:
            factors = nonnegative(options.penalty_factor, spec.schema, "penalty_factor", 1.0)
        self.allowed = scaling.usable & np.isfinite(factors)
        self.factors = np.where(self.allowed & ~scaling.stand_in, factors, 0.0)
        self.is_penalised = self.factors * self.shares > 0
        in_own_units = not options.standardize and not isinstance(penalty, Group)
        self.unit = np.ones(p) if isinstance(penalty, Group) else scaling.sd / scaling.scale
        if in_own_units:
            self.unit = 1 / scaling.scale
        self.groups: Array | None = None
        self.weights = np.ones(p)
        if isinstance(penalty, Group):
            self.groups = self._read_groups(penalty, factors)
            self.loss = GroupedLoss(self.problem.loss, self.groups, scaling.sd / scaling.scale)
            self.weights = np.sqrt(self.loss.ranks)
        elif isinstance(penalty, Adaptive):
            weights = self._adaptive_weights(penalty)
            self.allowed &= np.isfinite(weights) | ~self.is_penalised
            self.is_penalised &= self.allowed
            self.weights = np.where(self.is_penalised, weights, 0.0)

    def _read_groups(self, penalty: Group, factors: Array) -> Array:
        schema = self.spec.schema
        labels = penalty.groups
        labels = schema.terms if labels is None else by_covariate(labels, schema, "groups")
        if not all(isinstance(label, Hashable) for label in labels):
            raise InputError(
                "groups gives each covariate one label, such as {'age': 1, 'sex': 1, 'dose': 2}. "
                "It does not list the members of each group."
            )
        codes, distinct = pd.factorize(pd.Series(labels, dtype=object))
        if (codes < 0).any():
            raise InputError("groups has a missing label. Give one for each covariate.")
        for name, values in (("penalty_factor", factors), ("alpha", self.shares)):
            uneven = pd.Series(values).groupby(codes).nunique().to_numpy() > 1
            if uneven.any():
                raise InputError(
                    f"{name} differs within the group {listed(distinct[uneven])}. A group has one "
                    "penalty, so give all its columns the same value."
                )
        alone = ~self.allowed | self.problem.scaling.stand_in
        return pd.factorize(np.where(alone, len(distinct) + np.arange(len(codes)), codes))[0]

    def _adaptive_weights(self, penalty: Adaptive) -> Array:
        if (given := penalty.weights) is not None:
            given = given(self.spec.model()) if callable(given) else given
            return nonnegative(given, self.spec.schema, "Adaptive's weights")
        first = first_estimate(self.spec, penalty.init, self.allowed)
        if first is None:
            c = mean_curvature(self.problem, self.allowed, self.unit)
            ridge = ElasticNet(np.where(self.allowed, 0.0, np.inf), c * self.factors * self.unit**2)
            first = Solver(self.loss, self.problem.warm_start).solve(ridge, TIGHT).x
            first = first[self.loss.n_free :]
        with np.errstate(divide="ignore", over="ignore"):
            return np.abs(first * self.unit) ** -float(penalty.power)

    @cached_property
    def first(self) -> Array | None:
        """The first estimate of SCAD or MCP; None where the lasso provides it."""
        if self.concave is None:
            return None
        return first_estimate(self.spec, self.concave.init, self.allowed)

    @cached_property
    def stretch(self) -> Array:
        """Turns a standardised coefficient into SCAD's or MCP's x."""
        given = None if self.concave is None else self.concave.c
        return (given or mean_curvature(self.problem, self.allowed, self.unit)) * self.unit

    def net(self, alpha: float, b: Array | None = None) -> ElasticNet:
        """Give the elastic net at alpha; a concave penalty is linearised at `b`."""
        level, scale = alpha * self.options.L1_wt * self.shares, self.factors * self.unit
        if b is not None and self.concave is not None:
            level = self.concave._slope(self.stretch * np.abs(b), level)
        l1 = np.where(self.allowed, level * self.weights * scale, np.inf)
        l2 = alpha * (1 - self.options.L1_wt) * self.shares * scale * self.unit
        return ElasticNet.of(l1, l2, self.groups)
