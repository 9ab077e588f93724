"""Read the options that give a family further parameters: `ancillary`, `cure` and `frailty`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from parasurv.core.cautions import warn_of_mixing
from parasurv.core.family import Family, Specification
from parasurv.core.rows import Rows
from parasurv.data.dataset import CURE, Schema, SurvivalData
from parasurv.data.periods import warn_of_misfit
from parasurv.mixing.base import Mixing
from parasurv.mixing.continuous import Gamma, InverseGaussian
from parasurv.mixing.cure import Cure
from parasurv.mixing.points import MassPoints, Points
from parasurv.runtime.errors import InputError


def read_frailty(frailty: object) -> Mixing | None:
    """Give the distribution that the user names."""
    if isinstance(frailty, MassPoints):
        return Points(int(frailty.k))
    if frailty is None or (isinstance(frailty, str) and frailty in ("gamma", "invgauss")):
        return {None: None, "gamma": Gamma(), "invgauss": InverseGaussian()}[frailty]
    raise InputError(
        f"frailty must be 'gamma', 'invgauss' or MassPoints(k), not {frailty!r}. For groups that "
        "share one, write frailty(id) in the formula, or pass shared= beside arrays."
    )


@dataclass(frozen=True)
class ModelOptions:
    """A family with its options, and the covariates of its further parameters, before any data."""

    name: str
    family: Family
    varied: list[str]
    """The extra parameters that were given covariates."""
    ancillary: Mapping[str, object]
    """The covariates of those, and of the cure."""

    @classmethod
    def of(
        cls, name: str, family: Family, ancillary: object, cure: object, frailty: object
    ) -> "ModelOptions":
        """Check the options of the model called `name`."""
        named = ancillary if isinstance(ancillary, Mapping) else {}
        if not (ancillary is None or isinstance(ancillary, Mapping)):
            named = {family.ancillary_parameter(name): ancillary}
        if isinstance(cure, float | int) and not isinstance(cure, bool):
            raise InputError(f"cure must be True, or covariates, not {cure!r}. A fit estimates it.")
        has_terms = not (cure is None or isinstance(cure, bool | np.bool_))
        mixings = {"frailty": read_frailty(frailty), "cure": Cure() if has_terms or cure else None}
        covariates = {**named, CURE: cure} if has_terms else named
        return cls(name, family.with_options(mixings), list(named), covariates)

    def on(self, rows: Rows, schema: Schema) -> Specification:
        """Give the model of some rows. A shared frailty is gamma unless another was asked for."""
        family = self.family
        if isinstance(rows, SurvivalData) and rows.subjects is not None:
            rows, schema = _of_subjects(family, rows, schema)
        if schema.has_groups and not family.frailty:
            family = family.with_options({"frailty": Gamma()})
        spec = Specification.of(self.name, family, rows, schema, self.varied)
        if spec.sample.width:
            warn_of_misfit(rows, schema.response, spec.sample.width, spec.sample.n_events)
        warn_of_mixing(spec)
        return spec


def _of_subjects(family: Family, rows: SurvivalData, schema: Schema) -> tuple[SurvivalData, Schema]:
    """Give a cure each subject's first covariates, and Cox's frailty the subjects as its groups."""
    subjects = rows.subjects
    assert subjects is not None
    of_cure = np.array([column.parameter == CURE for column in schema.ancillary], bool)
    if rows.ancillary is not None and of_cure.any():
        firsts = rows.ancillary[subjects.first_of_row]
        rows = replace(rows, ancillary=np.where(of_cure, firsts, rows.ancillary))
    needs_groups = family.frailty and not (family.has_intercept or schema.has_groups)
    if needs_groups and schema.id and not subjects.start[subjects.firsts].any():
        rows = replace(rows, groups=subjects.codes, group_labels=subjects.labels)
        schema = replace(schema, has_groups=True)
    return rows, schema
