"""Each model's loss, written the slow and obvious way, and data to try it on."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats
from support import ACCELERATED, simulated

import parasurv as ps

OPTIONS = {
    ps.PiecewiseExponential: {"breaks": [0.4, 0.9]},
    ps.RoystonParmar: {"knots": [0.05, 0.4, 0.9, 3.0]},
}


def name_of(value):
    """Name a class in a test's id."""
    return getattr(value, "__name__", None)


@dataclass(frozen=True)
class Rows:
    """A row enters at `start` and fails in (lower, upper], or at that time if the two are equal."""

    x: np.ndarray
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    strata: np.ndarray | None = None

    @property
    def event(self):
        return self.lower == self.upper

    def model(self, family, **options):
        """Build the model, whose parameters are the intercept, the columns and the extras."""
        if (self.event | np.isinf(self.upper)).all():
            times = (self.start, self.lower) if self.start.any() else (self.lower,)
            surv = ps.Surv(*times, self.event)
        else:
            surv = ps.Surv(self.lower, self.upper, type="interval2")
        if self.strata is not None:
            options["strata"] = self.strata
        exog = pd.DataFrame(self.x).add_prefix("x")
        options = OPTIONS.get(family, {}) | options
        return family(surv, exog, weights=self.weights, offset=self.offset, **options)


def rows(kind="right", n=120, p=3, seed=0):
    """Draw weighted rows with an offset, on columns that are neither centred nor scaled.

    The kinds are "right", "entry", "left", "interval" (all sorts mixed) and "tied" (with delayed
    entry and strata).
    """
    frame, rng = simulated(n, p, seed), np.random.default_rng(seed + 1)
    x = frame.filter(like="x").to_numpy() * rng.uniform(0.5, 2, p) + rng.normal(0, 0.5, p)
    start, time, event = (frame[name].to_numpy() for name in ("start", "time", "event"))
    strata = None
    if kind == "tied":
        start, time, strata = np.floor(start * 8) / 8, np.ceil(time * 8) / 8, np.arange(n) % 3
    lower, upper, draw = time, np.where(event, time, np.inf), rng.random(n)
    if kind == "left":
        lower, upper = time * event, time
    if kind == "interval":
        lower = np.where(event & (draw < 0.6), np.where(draw < 0.2, 0.0, 0.7 * time), time)
        upper = np.where(draw < 0.6, 1.3 * upper, upper)
    start = start * (kind in ("entry", "tied"))
    return Rows(x, start, lower, upper, rng.uniform(0.5, 2, n), frame["o"].to_numpy(), strata)


def unweighted(data):
    """Take away the weights and the offset."""
    return replace(data, weights=np.ones(len(data.x)), offset=np.zeros(len(data.x)))


def _spline(x, coefficients):
    first, *inner, last = np.log(OPTIONS[ps.RoystonParmar]["knots"])
    value, slope = coefficients[0] * x, coefficients[0]
    for gamma, knot in zip(coefficients[1:], inner):
        share = (last - knot) / (last - first)
        for factor, at in ((1, knot), (-share, first), (share - 1, last)):
            value = value + gamma * factor * np.maximum(x - at, 0) ** 3
            slope = slope + 3 * gamma * factor * np.maximum(x - at, 0) ** 2
    return value, slope


def _baseline(family, t, extras):
    """Give the hazard and the cumulative hazard at η = 0."""
    if family is ps.Exponential:
        return np.ones_like(t), t
    if family is ps.Weibull:
        shape = np.exp(extras[0])
        return shape * t ** (shape - 1), t**shape
    if family is ps.Gompertz:
        return np.exp(extras[0] * t), np.expm1(extras[0] * t) / extras[0] if extras[0] else t
    if family is ps.PiecewiseExponential:
        edges, rates = np.r_[0, OPTIONS[family]["breaks"], np.inf], np.exp(np.r_[0, extras])
        exposure = np.clip(t[:, None], edges[:-1], edges[1:]) - edges[:-1]
        return rates[np.searchsorted(edges, t) - 1], exposure @ rates
    value, slope = _spline(np.log(t), extras)
    return slope / t * np.exp(value), np.exp(value)


def log_density_and_survival(family, t, eta, extras):
    """Give log f(t) and log S(t)."""
    if family not in ACCELERATED:
        hazard, cumulative = _baseline(family, t, extras)
        with np.errstate(invalid="ignore"):
            return np.log(hazard) + eta - cumulative * np.exp(eta), -cumulative * np.exp(eta)
    z = (np.log(t) - eta) / np.exp(extras[0])
    stretch = -np.log(t) - extras[0]
    if family is ps.GeneralizedGamma:
        q = extras[1]
        k = q**-2
        u = k * np.exp(q * z)
        tail = stats.gamma.logsf if q > 0 else stats.gamma.logcdf
        return stats.gamma.logpdf(u, k) + np.log(abs(q) * u) + stretch, tail(u, k)
    noise = {ps.WeibullAFT: stats.gumbel_l, ps.LogNormal: stats.norm}.get(family, stats.logistic)
    return noise.logpdf(z) + stretch, noise.logsf(z)


def row_loglikes(family, data, eta, extras):
    """Give each row's weighted log-likelihood in a parametric family."""

    def log_survival(t):
        inside = (t > 0) & np.isfinite(t)
        values = log_density_and_survival(family, np.where(inside, t, 1.0), eta, extras)[1]
        return np.where(inside, values, np.where(t > 0, -np.inf, 0.0))

    exact, _ = log_density_and_survival(family, np.where(data.event, data.lower, 1.0), eta, extras)
    low, high = log_survival(data.lower), log_survival(np.where(data.event, np.inf, data.upper))
    within = low + np.log(-np.expm1(high - low))
    return data.weights * (np.where(data.event, exact, within) - log_survival(data.start))


def _risk_sets(data, times):
    """Yield each stratum's times, with the time before, who is at risk and who fails."""
    strata = np.zeros(len(data.x)) if data.strata is None else data.strata
    for stratum in np.unique(strata):
        own = (strata == stratum) & (data.weights > 0)
        for before, t in zip(np.r_[0, times[:-1]], times):
            at_risk = own & (data.start < t) & (t <= data.lower)
            if at_risk.any():
                yield t - before, at_risk, at_risk & data.event & (data.lower == t)


def cox(data, beta, ties="efron"):
    """Give the partial log-likelihood, the rows' score residuals and the Hessian."""
    x, w, eta = data.x, data.weights, data.x @ beta + data.offset
    loglike, residuals, hessian = 0.0, np.zeros(x.shape), np.zeros((len(beta), len(beta)))
    for _, at_risk, dead in _risk_sets(data, np.unique(data.lower[data.event])):
        top, count = eta[at_risk].max(), dead.sum()
        for k in range(count):
            risk = w * np.exp(np.where(at_risk, eta - top, -np.inf))
            risk *= 1 - dead * (k / count if ties == "efron" else 0)
            share, mass = risk / risk.sum(), w[dead].mean()
            centred = x - share @ x
            loglike += w[dead] @ (eta[dead] - top) / count - mass * np.log(risk.sum())
            residuals += (w * dead / count - mass * share)[:, None] * centred
            hessian -= mass * (centred.T * share) @ centred
    return loglike, residuals, hessian


def lin_ying(data, beta):
    """Give D, d and B, and each row's share of the estimating equation d - Dβ."""
    x, w, p = data.x, data.weights, len(beta)
    big_d, d, big_b, residuals = np.zeros((p, p)), np.zeros(p), np.zeros((p, p)), np.zeros(x.shape)
    for length, at_risk, dead in _risk_sets(data, np.unique(np.r_[data.start, data.lower])):
        share = w * at_risk / (w @ at_risk)
        centred, offset = x - share @ x, data.offset - share @ data.offset
        big_d += length * (centred.T * w * at_risk) @ centred
        d += (w * (dead - length * at_risk * offset)) @ centred
        big_b += (centred.T * w * dead) @ centred
        martingale = dead - at_risk * (share @ dead + length * (centred @ beta + offset))
        residuals += (w * martingale)[:, None] * centred
    return big_d, d, big_b, residuals


def differences(function, at, step=1e-4):
    """Differentiate by a five-point rule. The parameters make the last axis."""

    def along(e):
        near, far = (function(at + k * e) - function(at - k * e) for k in (1, 2))
        return (8 * near - far) / (12 * step)

    return np.stack([along(step * e) for e in np.eye(len(at))], axis=-1)
