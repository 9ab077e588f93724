"""Count how often 95% intervals cover the truth, over 1,000 simulated data sets."""

import numpy as np
import pandas as pd
import warm  # noqa: F401
from scipy import special

import parasurv as ps

DRAWS, ROWS, BETA, SHAPE = 1000, 600, 0.5, 1.5
NEW = pd.DataFrame({"x": [0.5]})
SURVIVAL = np.exp(-np.exp(0.5 * BETA) * 0.6**SHAPE)
MEDIAN = (np.log(2) / np.exp(0.5 * BETA)) ** (1 / SHAPE)


def draw(rng, dependence):
    """Clusters of four share x and part of their luck; each row alone is exactly Weibull."""
    cluster = np.arange(ROWS) // 4
    x = rng.normal(size=ROWS // 4)[cluster]
    luck = np.sqrt(dependence) * rng.normal(size=ROWS // 4)[cluster]
    luck += np.sqrt(1 - dependence) * rng.normal(size=ROWS)
    failure = (-special.log_ndtr(luck) / np.exp(BETA * x)) ** (1 / SHAPE)
    censoring = rng.exponential(2.3, ROWS)
    time = np.minimum(failure, censoring)
    return pd.DataFrame({"x": x, "id": cluster, "time": time, "event": failure <= censoring})


def covers(result):
    def predicted(**query):
        return result.get_prediction(NEW, **query).summary_frame().iloc[0, 2:]

    checks = {
        "coefficient": (BETA, result.conf_int().loc["x"]),
        "survival": (SURVIVAL, predicted(which="survival", times=0.6)),
        "median": (MEDIAN, predicted(which="median")),
    }
    return {name: low <= truth <= high for name, (truth, (low, high)) in checks.items()}


def main():
    rows = {}
    for label, dependence, term in (
        ("independent", 0.0, ""),
        ("clustered, cluster errors", 0.5, " + cluster(id)"),
        ("clustered, plain errors", 0.5, ""),
    ):
        for cls in (ps.Weibull, ps.CoxPH):
            rng, formula = np.random.default_rng(0), "Surv(time, event) ~ x" + term
            fits = (cls.from_formula(formula, draw(rng, dependence)).fit() for _ in range(DRAWS))
            rows[label, cls.__name__] = 100 * pd.DataFrame(map(covers, fits)).mean()
    print(pd.DataFrame(rows).T.round(1))


if __name__ == "__main__":
    main()
