"""The benchmarks' data, and each loss's optimality conditions in plain NumPy."""

import numpy as np


def simulate(n, p, *, rho=0.5, censored=1 / 3, binary=False, tied=False, seed=0):
    """Give standardised AR(1) columns with ten effects of ±0.5, and Weibull times of shape 1.5."""
    rng = np.random.default_rng(seed)
    columns = rng.standard_normal((p, n))
    for j in range(1, p):
        columns[j] = rho * columns[j - 1] + np.sqrt(1 - rho**2) * columns[j]
    x = standardise((columns > 0.85).T.astype(float) if binary else columns.T)
    eta = x[:, np.linspace(0, p - 1, 10).astype(int)] @ (0.5 * (-1.0) ** np.arange(10))
    failure = (rng.exponential(size=n) / np.exp(eta)) ** (1 / 1.5)
    censoring = rng.exponential(size=n)
    censoring *= np.quantile(failure / censoring, 1 - censored)
    time = np.minimum(failure, censoring)
    if tied:  # Twenty distinct times.
        ends = np.quantile(time, np.arange(1, 21) / 20)
        time = ends[np.searchsorted(ends, time)]
    return x, time, (failure <= censoring).astype(float)


def standardise(x):
    """Centre and scale, so that solvers with and without scaling of their own see one problem."""
    return np.asfortranarray((x - x.mean(axis=0)) / x.std(axis=0))


def bundled(name, formula, n_rows=None):
    """Give the standardised columns of one of parasurv's data sets, or of a sample of its rows."""
    from parasurv import Weibull, datasets

    frame = datasets.load(name)
    if name == "colon":
        frame = frame.fillna({"nodes": frame["nodes"].median()})
    model = Weibull.from_formula(formula, frame.sample(n_rows, random_state=1) if n_rows else frame)
    return standardise(model.exog), model.endog.stop, model.endog.event


def survset(name):
    """Give one of SurvSet's frames, with its factors as categories."""
    from SurvSet.data import SurvLoader

    return SurvLoader().load_dataset(name)["df"].drop(columns="pid")


def genes():
    """Give DLBCL: 240 lymphomas and 7,399 genes."""
    frame = survset("DLBCL").query("time > 0")
    x = frame.drop(columns=["time", "event"]).to_numpy(float)
    return standardise(x), frame["time"].to_numpy(float), frame["event"].to_numpy(float)


def _scans(time):
    """Give sums over each distinct time's risk set, and over each row's past."""
    times, place = np.unique(time, return_inverse=True)
    return (
        times,
        lambda values: np.bincount(place, values),
        lambda values: np.bincount(place, values)[::-1].cumsum()[::-1],
        lambda values: values.cumsum()[place],
    )


def gradients(loss, x, time, event, params):
    """Give the mean loss's gradient by the coefficients, and by the other parameters.

    Each row of `params` holds the intercept (if any), the coefficients and the shape (if any).
    Time is the shape's column, and is centred like the others.
    """
    lead = loss in ("poisson", "weibull", "gompertz")
    etas = x @ params[:, lead : lead + x.shape[1]].T + (params[:, 0] if lead else 0.0)
    residuals, others = np.empty(etas.shape), np.zeros(len(params))
    times, at_time, at_risk, past = _scans(time)
    centred_log = np.log(time) - np.log(time).mean()
    for k, (eta, shape) in enumerate(zip(etas.T, params[:, -1])):
        if loss == "poisson":
            expected = np.exp(eta) * time
        elif loss == "weibull":
            expected = np.exp(eta) * time ** np.exp(shape)
            others[k] = np.mean((expected - event) * centred_log - event / np.exp(shape))
        elif loss == "gompertz":
            expected = np.exp(eta) * np.expm1(shape * time) / shape
            slope = (np.exp(eta + shape * time) * time - expected) / shape - event * time
            others[k] = np.mean(slope - (expected - event) * time.mean()) / time.std()
        elif loss == "cox":
            expected = np.exp(eta) * past(at_time(event) / at_risk(np.exp(eta)))
        else:
            steps = at_time(event) - np.diff(times, prepend=0.0) * at_risk(eta)
            expected = eta * time + past(steps / at_risk(np.ones(len(time))))
        residuals[:, k] = expected - event
    free = np.maximum(np.abs(others), np.abs(residuals.mean(axis=0)))
    return (x.T @ residuals).T / len(time), free


def worst_violation(loss, x, time, event, params, alphas):
    """Give the largest violation of the lasso's optimality (KKT) conditions along a path."""
    lead = loss in ("poisson", "weibull", "gompertz")
    beta, level = params[:, lead : lead + x.shape[1]], np.asarray(alphas)[:, None]
    with np.errstate(all="ignore"):
        gradient, free = gradients(loss, x, time, event, params)
        excess = np.abs(gradient + level * np.sign(beta)) - level * (beta == 0)
        return float(np.nan_to_num(np.maximum(excess.max(), free.max()), nan=np.inf))


def grid(loss, x, time, event, ratio, count=100):
    """Give the alphas of a Poisson or Cox path."""
    null = np.zeros((1, x.shape[1] + (loss == "poisson")))
    null[0, 0] = np.log(event.sum() / time.sum()) if loss == "poisson" else 0.0
    top = np.abs(gradients(loss, x, time, event, null)[0]).max()
    return top * ratio ** np.linspace(0, 1, count)
