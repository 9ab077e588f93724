"""Work out a Cox baseline, and its uncertainty, from the training rows."""

from itertools import chain

import numpy as np
from scipy.linalg import block_diag

from parasurv.core.problem import Scaling
from parasurv.distributions.baseline import BaselineErrors, in_runs
from parasurv.distributions.steps import CoxLaw
from parasurv.inference.sandwich import summed_products
from parasurv.losses.cox.partial import CoxPoint
from parasurv.mixing.cox import FrailPoint
from parasurv.runtime.types import Array

_RUNS = 200
_MOST_STRATA = 1000


class Baseline:
    """At each event time the cumulative hazard at η = `level` rises by `jumps`.

    One level serves all times, unless the risk sets' own levels lie far apart or the model
    `is_timed`. Its jumps then keep their scale even if a fit omits all the timed columns.
    """

    def __init__(self, point: CoxPoint, scaling: Scaling, params: Array, is_timed: bool) -> None:
        loss, anchors = point.loss, point.loss.anchors
        self.point, self.scaling, self.anchors = point, scaling, anchors
        self.has_events = loss.mass > 0
        self.bounds = np.r_[0, self.has_events.cumsum()][loss.sets.bounds]
        self.time_of_term = self.has_events.cumsum()[loss.term_time] - 1
        self.jumps = self._by_time(point.jumps)
        self.shares = point.jumps / self.jumps[self.time_of_term]
        """Each term's share of its jump."""

        levels = np.empty(len(self.jumps))
        levels[self.time_of_term] = point.risks.level
        levels += scaling.center @ params + params[anchors.columns] @ anchors.by_time
        logs = np.log(self.jumps)
        self.level: Array | float = float(levels[0])
        if is_timed or np.ptp(levels) > 0 or np.ptp(logs) > 30 or np.abs(logs).max() > 100:
            self.jumps = loss.mass[self.has_events]
            self.level = levels - logs + np.log(self.jumps)

    def _by_time(self, values: Array) -> Array:
        return self.point.loss.by_time(values)[..., self.has_events]

    def laws(self) -> list[CoxLaw]:
        """Give each stratum's law."""
        times, level = self.point.loss.sets.times[self.has_events], self.level
        return [
            CoxLaw(
                times[span], self.jumps[span], level if isinstance(level, float) else level[span]
            )
            for span in map(slice, self.bounds[:-1], self.bounds[1:])
        ]

    def errors(
        self, robust: bool, clusters: Array | None, correction: float | Array
    ) -> BaselineErrors:
        """Give the jumps' variances and slopes, and with `clusters` their covariance with β."""
        loss = self.point.loss
        slopes = -self.jumps[:, None] * self._means()
        variances = self.jumps**2 * self._by_time(self.shares**2 / loss.term_weight)
        if robust:  # The weights then stand for sampling, not for repeated rows.
            squares = loss.sets.at_exit(loss.deaths**2)
            variances *= squares[self.has_events] / loss.mass[self.has_events]
        if clusters is None or len(self.bounds) > _MOST_STRATA + 1:
            return BaselineErrors(variances, slopes)
        edges = self._edges(int(np.clip(20_000_000 // (clusters.max() + 1), 20, _RUNS)))
        columns, design = np.arange(loss.n_columns), loss.design
        scores = (
            row for batch in design.batches(columns) for row in -self.point.column_scores(batch)
        )
        influences = chain(map(loss.sets.unsorted, scores), map(self.influence, in_runs(edges)))
        information = self.point.information(1.0).border(columns, columns, np.float64)
        bread = block_diag(
            np.linalg.pinv(information) / self.scaling.scale[:, None], np.eye(len(edges) - 1)
        )
        joint = bread @ summed_products(influences, clusters, correction) @ bread.T
        return BaselineErrors(variances, slopes, edges, joint)

    def influence(self, by_jump: Array) -> Array:
        """Give each row's influence, at a fixed β, on a weighted sum of the jumps."""
        loss = self.point.loss
        per_event = by_jump * self.jumps / loss.mass[self.has_events]
        raised = loss.deaths * per_event[self.has_events.cumsum()[loss.sets.last] - 1]
        return loss.sets.unsorted(raised - self._exposure(by_jump))

    def frail_influence(self, frail: FrailPoint, by_jump: Array) -> Array:
        """Give `influence` at a fixed β and θ, where a row also moves all the frailties."""
        moves = frail.solve(frail.loss.groups.sums(self._exposure(by_jump))[None])
        return self.influence(by_jump) + self.point.loss.sets.unsorted(frail.scores(0.0, moves)[0])

    def frail_errors(self, frail: FrailPoint, cov: Array) -> BaselineErrors:
        """Give the errors of a fit with frailties, which follow β and θ and are unsure too."""
        plain = self.errors(False, None, 1.0)
        point = self.point
        design = self.point.loss.design
        groups = frail.loss.groups
        edges = self._edges(int(np.clip(500_000 // design.n_rows, 20, _RUNS)))
        parts = [frail.moves(design.take(b)) for b in design.batches(np.arange(design.n_columns))]
        moves = np.vstack([*parts, frail.root_moves * frail.root / 2])
        means = np.array([self._by_time(self.shares * point.means(w[groups.codes])) for w in moves])
        slopes = np.c_[plain.slopes, np.zeros(len(self.jumps))]
        slopes -= self.jumps[:, None] * means.T * np.r_[self.scaling.scale, 1.0]
        exposures = np.array([groups.sums(self._exposure(run)) for run in in_runs(edges)])
        runs = (
            np.diag(np.add.reduceat(plain.variances, edges[:-1]))
            + exposures @ frail.solve(exposures).T
        )
        return BaselineErrors(plain.variances, slopes, edges, block_diag(cov, runs))

    def _edges(self, count: int) -> Array:
        """Cut the jumps into about so many runs, none of which spans two strata."""
        return np.union1d(
            np.linspace(0, len(self.jumps), count + 1).round().astype(int), self.bounds
        )

    def _exposure(self, by_jump: Array) -> Array:
        """Give how fast a weighted sum of the jumps falls with each row's presence."""
        rates = self.shares * (by_jump * self.jumps)[self.time_of_term] / self.point.denominator
        return self.point.influence(rates)

    def _means(self) -> Array:
        """Give the columns' risk-weighted means at each event time, in the data's units."""
        point, design = self.point, self.point.loss.design
        parts = [np.empty((0, len(self.jumps)))]
        for batch in design.batches(np.arange(design.n_columns)):
            parts.append(self._by_time(self.shares * point.column_means(batch)))
        means = np.vstack(parts).T * self.scaling.scale + self.scaling.center
        means[:, self.anchors.columns] += self.anchors.by_time.T
        return means
