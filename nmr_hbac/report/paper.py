"""The figures of Rodríguez-Briones and Laflamme (arXiv:1412.6637), redrawn from `nmr_hbac.theory`."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from nmr_hbac import theory
from nmr_hbac.errors import InputError, suggest
from nmr_hbac.report.style import COLORS, Plot, new_figure

_BATH_LABEL = r"bath polarization $\epsilon_b$"
_WIRES = {"T": 3.0, "S": 2.0, "R": 1.0}
# Each gate of the three-qubit circuit, and its permutation: new population i is old population [i].
_GATES = {
    "swap T R": (0, 4, 2, 6, 1, 5, 3, 7),
    "swap S R": (0, 2, 1, 3, 4, 6, 5, 7),
    "compress": (0, 1, 2, 4, 3, 5, 6, 7),
}


def limit_plot() -> Plot:
    """ε∞ against ε_b for d = 2 to 64 and m = 1, with a dot at each transition."""
    figure, axes = new_figure()
    rows = []
    for d in 2 ** np.arange(1, 7):
        corner = theory.transition(d, 1)
        baths = np.union1d(np.concatenate([np.geomspace(1e-4, 0.1, 120), np.arange(21, 200) / 200]), [corner])
        limits = theory.limit(d, 1, baths)
        (line,) = axes.plot(baths, limits, label=f"$d$ = {d}")
        axes.plot(corner, theory.limit(d, 1, corner), "o", color=line.get_color())
        rows += [(d, bath, limit, int(bath == corner)) for bath, limit in zip(baths, limits, strict=True)]
    axes.plot([], [], "ko", label=r"$\epsilon_b = 1/md$")
    axes.set(xlabel=_BATH_LABEL, ylabel=r"limit of the target $\epsilon^\infty$", xlim=(0, 1), ylim=(0, 1.03))
    axes.legend(frameon=False, loc="lower right", title="$m$ = 1")
    return Plot(figure, ("d", "bath", "limit", "is_transition"), rows)


def p_max_plot() -> Plot:
    """The exact p_max and Schulman's bound against ε_b, for n = 3, 4 and 5 qubits."""
    figure, axes = new_figure()
    baths = np.arange(1, 500) / 500
    rows = []
    for n, color in zip((3, 4, 5), (COLORS[1], COLORS[0], COLORS[2]), strict=True):
        exact, bound = theory.p_max(2 ** (n - 2), 1, baths), theory.schulman_bound(n, baths)
        axes.plot(baths, exact, color=color, linewidth=2.2, label=f"$n$ = {n}")
        axes.plot(baths, bound, "--", color=color, linewidth=1.2)
        rows += [(n, *row) for row in zip(baths, exact, bound, strict=True)]
    axes.plot([], [], "k", linewidth=2.2, label=r"exact $p_\mathrm{max}$")
    axes.plot([], [], "k--", linewidth=1.2, label="Schulman's bound")
    axes.set(xlabel=_BATH_LABEL, ylabel="largest probability of a basis state", xlim=(0, 1), ylim=(0, 1.03))
    axes.legend(frameon=False, loc="lower right")
    return Plot(figure, ("n", "bath", "p_max", "schulman_bound"), rows)


def steps_plot() -> Plot:
    """PPA's iterations against the relative distance from ε∞, for d = 2 to 6, with the closed form for d = 2."""
    figure, axes = new_figure()
    bath, distances = 1e-5, 10.0 ** (np.arange(-400, -4, 2) / 100)
    formula = theory.three_qubit_steps(distances * theory.limit(2, 1, bath), bath)
    rows = []
    for d in range(2, 7):
        counts = theory.iteration_within(d, 1, bath, distances)
        axes.step(distances, counts, where="post", label=f"$d$ = {d}")
        exact = formula if d == 2 else [""] * distances.size
        rows += [(d, bath, *row) for row in zip(distances, counts, exact, strict=True)]
    axes.plot(distances, formula, "k:", label="closed form, $d$ = 2")
    axes.set(
        xscale="log", xlabel=r"relative distance $\delta/\epsilon^\infty$", ylabel="PPA iterations", ylim=(0, None)
    )
    axes.legend(frameon=False, title=rf"$m$ = 1, $\epsilon_b$ = {bath:g}")
    return Plot(figure, ("d", "bath", "relative_distance", "iteration", "closed_form"), rows)


def circuit_plot() -> Plot:
    """The first five iterations of PPA on three qubits, with the target's polarization after each gate."""
    figure, axes = new_figure(size=(9, 3.8))
    gates = ("swap T R", "swap S R", "compress", "swap S R", "compress")
    bath, populations = 0.1, np.full(8, 1 / 8)
    rows = []
    for name, height in _WIRES.items():
        axes.hlines(height, -0.3, 15, color="k", linewidth=1, zorder=0)
        axes.text(-0.5, height, name, ha="right", va="center", fontsize=12)
    axes.hlines(0, -0.3, 15, color=COLORS[0], linestyle="--", linewidth=1, zorder=0)
    axes.text(-0.5, 0, "bath", ha="right", va="center", color=COLORS[0])
    axes.text(-0.5, -0.7, r"$\epsilon_T$", ha="right", va="center", fontsize=12)
    for iteration, gate in enumerate(gates):
        refreshed = np.kron(populations.reshape(4, 2).sum(axis=1), [(1 + bath) / 2, (1 - bath) / 2])
        populations = refreshed[list(_GATES[gate])]
        target = populations[:4].sum() - populations[4:].sum()
        left = 3.0 * iteration
        _box(axes, left + 0.75, 0, _WIRES["R"], "$r$", COLORS[0], width=0.7)
        _gate(axes, left + 2.0, gate)
        axes.axvline(left + 3, ymin=0.02, ymax=0.86, color="0.8", linewidth=0.8, zorder=-1)
        axes.text(left + 1.5, 3.65, f"iteration {iteration}", ha="center", va="center")
        axes.text(left + 1.5, -0.7, f"{target:.7g}", ha="center", va="center")
        rows.append((iteration, gate, " ".join(map(str, _GATES[gate])), bath, target))
    for left in (3.1, 9.1):
        axes.add_line(Line2D([left, left, left + 5.8, left + 5.8], [3.9, 4.05, 4.05, 3.9], color="k", linewidth=1))
        axes.text(left + 2.9, 4.15, "three-qubit round", ha="center", va="bottom")
    axes.set(xlim=(-1.4, 15.1), ylim=(-1.1, 4.6))
    axes.set_axis_off()
    figure.supxlabel(
        rf"$r$: refresh.   ×: swap.   $U$: exchange $|011\rangle$ and $|100\rangle$.   $\epsilon_b$ = {bath:g}.",
        fontsize=10,
    )
    return Plot(figure, ("iteration", "gate", "permutation", "bath", "target"), rows)


def _gate(axes: Any, x: float, gate: str) -> None:
    kind, *spins = gate.split()
    if kind == "swap":
        axes.plot([x, x], [_WIRES[spin] for spin in spins], "kx-", markersize=10, markeredgewidth=1.8, linewidth=1.2)
    else:
        _box(axes, x, _WIRES["R"], _WIRES["T"], "$U$", COLORS[1], width=0.9)


def _box(axes: Any, x: float, low: float, high: float, label: str, color: str, *, width: float) -> None:
    axes.add_patch(Rectangle((x - width / 2, low - 0.3), width, high - low + 0.6, facecolor="white", edgecolor=color))
    axes.text(x, (low + high) / 2, label, ha="center", va="center", fontsize=13)


FIGURES = {"limit": limit_plot, "p_max": p_max_plot, "steps": steps_plot, "circuit": circuit_plot}


def paper_figure(name: str) -> Plot:
    """One of "limit", "p_max", "steps" and "circuit"."""
    if name not in FIGURES:
        raise InputError(f"There is no figure named {name!r}. {suggest(name, FIGURES)}")
    return FIGURES[name]()
