"""How parasurv 0.1.0 wrote dask_steps.pickle. It is a record: never run it on this folder again.

A pickled model of a Dask frame holds the steps that turn a partition into rows. They are stored
here without Dask's own objects, which change from one of its releases to the next.
"""

import pickle
import sys

import dask.dataframe as dd
from support import read

import parasurv as ps

FORMULA = (
    "Surv(time, status == 1) ~ age + center(karno) + bs(diagtime, knots=[5]) + C(prior, Sum)"
    " + celltype + offset(age / 1000) + strata(trt) + cluster(age)"
)

if __name__ == "__main__":
    assert ps.__version__ == "0.1.0"
    data = read("veteran")
    model = ps.Weibull.from_formula(FORMULA, dd.from_pandas(data, 1))
    graph = dict(model._data.pieces[0].dask)
    calls = [getattr(task, "func", None) for task in graph.values()]
    steps = {call.function.__name__: call for call in calls if hasattr(call, "function")}
    rows = steps["_build"](steps["_chunk"](data))
    facts = [rows.exog.sum(axis=0).tolist(), float(rows.offset.sum()), rows.strata.tolist()]
    with open(sys.argv[1], "xb") as file:
        pickle.dump((steps["_chunk"], steps["_build"], facts), file)
