"""The paper's figures, each drawn from the rows that are written beside it as CSV."""

from collections.abc import Callable
from typing import Any

from alsh_spark.extras.paper.ranking import HASH_COUNTS, TOPS, WIDTHS
from alsh_spark.report.plotting import new_figure

Rows = list[dict[str, Any]]


def rho_star(rows: Rows) -> Any:
    """Draw the paper's Figure 1: the best exponent against the approximation ratio."""
    figure, ((axes,),) = new_figure(1, 1, 6, 4.2)
    _by_threshold(axes, rows, "rho_star", r"$\rho^*$")
    axes.set_title(r"The best exponent $\rho^*$: a query takes time $n^{\rho^*} \log n$")
    axes.legend()
    return figure


def best_parameters(rows: Rows) -> Any:
    """Draw the paper's Figure 2: the m, U and r that reach the best exponent."""
    figure, (panels,) = new_figure(1, 3, 11, 3.6)
    for axes, name in zip(panels, ("m", "U", "r"), strict=True):
        _by_threshold(axes, rows, name, f"best {name}")
    panels[0].set_yticks(sorted({row["m"] for row in rows}))
    panels[0].legend()
    return figure


def rho_recommended(rows: Rows) -> Any:
    """Draw the paper's Figure 3: the exponent at the recommended parameters, beside the best one."""
    figure, ((axes,),) = new_figure(1, 1, 6, 4.2)
    _by_threshold(axes, rows, "rho_star", r"$\rho$")
    axes.legend()
    _by_threshold(axes, rows, "rho", r"$\rho$", linestyle="--")
    axes.set_title(r"m = 3, U = 0.83, r = 2.5 (dashed) beside $\rho^*$ (solid)")
    return figure


def collision(rows: Rows) -> Any:
    """Draw the paper's Figure 4: the collision probability against the distance."""
    figure, ((axes,),) = new_figure(1, 1, 6, 4.2)
    for r in _values(rows, "r"):
        axes.plot(*_series(rows, "d", "probability", r=r), label=f"r = {r:g}")
    axes.set(xlabel="distance d", ylabel="$F_r(d)$", title="Collision probability of one hash", ylim=(0, 1))
    axes.legend()
    return figure


def precision_recall(rows: Rows) -> Any:
    """Draw the paper's Figures 5 and 6: precision against recall, for ALSH and L2LSH."""
    figure, grid = new_figure(len(HASH_COUNTS), len(TOPS), 10.5, 11)
    for panels, count in zip(grid, HASH_COUNTS, strict=True):
        for axes, top in zip(panels, TOPS, strict=True):
            for r in WIDTHS:
                label = "L2LSH, r = 1 to 5" if r == WIDTHS[0] else None
                _curve(axes, rows, "L2LSH", r, count, top, color="C0", linestyle="--", linewidth=0.8, label=label)
            _curve(axes, rows, "ALSH", 2.5, count, top, color="C3", linewidth=2, label="ALSH, r = 2.5")
    grid[0][0].legend()
    return figure


def effect_of_r(rows: Rows) -> Any:
    """Draw the paper's Figure 7: precision against recall for each bucket width."""
    figure, grid = new_figure(2, len(TOPS), 10.5, 6)
    colours = {1.0: "C2", 2.5: "C3", 5.0: "C0"}
    for panels, count in zip(grid, (HASH_COUNTS[0], HASH_COUNTS[-1]), strict=True):
        for axes, top in zip(panels, TOPS, strict=True):
            for r in sorted(WIDTHS, key=colours.__contains__):
                style: dict[str, Any] = {"color": "0.7", "linewidth": 0.8}
                if r in colours:
                    style = {"color": colours[r], "linewidth": 1.8, "label": f"ALSH, r = {r:g}"}
                _curve(axes, rows, "ALSH", r, count, top, **style)
    grid[0][0].legend()
    return figure


def tradeoff(rows: Rows) -> Any:
    """Draw each method's recall against the pairs that it scores, and against its time."""
    figure, (panels,) = new_figure(1, 2, 10.5, 4.2)
    labels = {
        "share_scored": "pairs scored, as a share of the catalogue",
        "microseconds_per_user": "microseconds per user",
    }
    for axes, (column, label) in zip(panels, labels.items(), strict=True):
        for method in _values(rows, "method"):
            axes.plot(*_series(rows, column, "recall", method=method), marker="o", label=method)
        axes.set(xlabel=label, ylabel="measured recall", xscale="log")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


# The figures that are drawn from each table of results.
FIGURES: dict[str, tuple[Callable[[Rows], Any], ...]] = {
    "rho": (rho_star, best_parameters, rho_recommended),
    "collision": (collision,),
    "precision_recall": (precision_recall, effect_of_r),
    "tradeoff": (tradeoff,),
}


def _by_threshold(axes: Any, rows: Rows, column: str, label: str, **style: Any) -> None:
    for number, s0 in enumerate(_values(rows, "s0")):
        axes.plot(*_series(rows, "c", column, s0=s0), color=f"C{number}", label=f"$S_0$ = {s0} U", **style)
    axes.set(xlabel="approximation ratio c", ylabel=label, xlim=(0, 1))


def _curve(axes: Any, rows: Rows, scheme: str, r: float, count: int, top: int, **style: Any) -> None:
    recalls, precisions = _series(rows, "recall", "precision", scheme=scheme, r=r, K=count, T=top)
    # Precision holds from no recall up to the first item found, so T = 1 is a level line.
    axes.plot([0, *recalls], [precisions[0], *precisions], **style)
    axes.set(title=f"top {top}, K = {count}", xlabel="recall", ylabel="precision", xlim=(0, 1))
    axes.autoscale(axis="y")
    axes.set_ylim(bottom=0)


def _series(rows: Rows, x: str, y: str, **where: Any) -> tuple[list[Any], list[Any]]:
    chosen = [row for row in rows if all(row[name] == value for name, value in where.items())]
    return [row[x] for row in chosen], [row[y] for row in chosen]


def _values(rows: Rows, column: str) -> list[Any]:
    return list(dict.fromkeys(row[column] for row in rows))
