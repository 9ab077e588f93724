"""Simulated subjects who are followed through time."""

import numpy as np
import pandas as pd

import parasurv as ps


def followed(n, *, changing=False, late=False, repeated=False, width=None, seed=0):
    """Give start-stop rows with a gamma frailty and, unless events are `repeated`, a cure.

    `z` may turn from 0 to 1 if it is `changing`, and with `late` only those who survive to an entry
    are seen. A `width` groups the times. Nothing is seen after time 3.
    """
    rng, rows = np.random.default_rng(seed), []
    on_grid = (lambda t: np.ceil(t / width) * width) if width else (lambda t: t)
    for id in range(n):
        x, z, age = rng.normal(), int(rng.random() < 0.3), int(rng.integers(30, 70))
        v = rng.gamma(1.5, 1 / 1.5) * (repeated or rng.random() > 0.2)
        entry = on_grid(rng.uniform(0, 0.8)) * (late and rng.random() < 0.7)
        turn, end = on_grid(entry + rng.uniform(0.1, 2)), min(on_grid(rng.uniform(1, 5)), 3)
        facts = {"id": id, "x": x, "age": age, "g": "ab"[id % 2], "w": 1 + id % 3, "firm": id // 5}
        now, own = 0.0, []
        while now < end:
            until = min(turn, end) if changing and not z else end
            rate = v * np.exp(0.5 * x + 0.6 * z + 0.2) + 1e-300
            time = on_grid((now**1.4 + rng.exponential() / rate) ** (1 / 1.4))
            stop, cause = min(time, until), int(time <= until) * (1 + (rng.random() < 0.35))
            if stop > entry:
                own.append(facts | {"start": max(now, entry), "stop": stop, "cause": cause, "z": z})
            now, z = stop, int(z or (changing and stop == turn))
            if cause and not repeated:
                break
        rows += own
    return pd.DataFrame(rows).assign(event=lambda d: 1 * (d["cause"] > 0))


def recut(data, at):
    """Cut such rows at further times."""
    rows = ps.episodes.split(
        data.drop(columns="event"), at, start="start", stop="stop", event="cause", censored=0
    )
    rows = rows.rename(columns={"event": "cause"}).drop(columns="episode").reset_index(drop=True)
    return rows.assign(event=1 * (rows["cause"] > 0))
