"""Draw the ratios that speed.py measured."""

import matplotlib.pyplot as plt

PEERS = {"r_survival": "R survival", "rust_survival": "Rust survival", "coxnet": "Coxnet"}
PEERS |= {"r_lung": "R survival", "cv_glmnet": "cv.glmnet"}


def draw(table, path):
    """Draw one bar for each job but the start-up."""
    rows = table[table["ratio"].notna() & table["passes"].notna()].iloc[::-1]
    figure, ax = plt.subplots(figsize=(8, 1.2 + 0.3 * len(rows)), layout="constrained")
    places = range(len(rows))
    colours = ["C0" if met else "C1" for met in rows["ratio"] >= 1]
    ax.barh(places, rows["ratio"] - 1, left=1, color=colours, height=0.7)
    for place, row in zip(places, rows.itertuples()):
        peer, bound = row.peer.rstrip("*"), "over " * row.peer.endswith("*")
        ratio = int(row.ratio) if row.ratio >= 20 else row.ratio
        text = f"  {bound}{ratio:.{int(ratio < 20)}f}× {PEERS.get(peer, peer)}"
        ax.text(max(row.ratio, 1), place, text, va="center", fontsize=9)
    labels = [f"{row.job[0].upper()}{row.job[1:]}, {row.data}" for row in rows.itertuples()]
    ax.set(xscale="log", xlim=(0.5, 5 * rows["ratio"].max()), ylim=(-0.6, len(rows) - 0.4))
    ax.set_xlabel("the peer's time over parasurv's")
    ax.set_yticks(places, labels, fontsize=9)
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
