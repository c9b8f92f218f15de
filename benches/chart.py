"""Draw each contender's time relative to greyfit's."""

from collections.abc import Mapping
from typing import Any

from matplotlib.ticker import LogLocator

from benches import figures, report
from benches.fits import race
from benches.peers import PEERS, SUBJECT
from benches.report import Column, Results
from benches.tabulate import number
from benches.trials import BATCH_ON_ALL_CORES, Measure

PANELS = {
    "Single gradient": [Measure.SINGLE],
    "Batch on all cores": BATCH_ON_ALL_CORES,
    "Definition to first gradient": [Measure.FIRST_GRADIENT],
}


def draw(results: Results, fits: race.Fits, machine: str) -> None:
    figure, grid = figures.panels(2, 2, figsize=(11, 7.5))
    *panels, last = grid.flat
    for axes, (title, measures) in zip(panels, PANELS.items(), strict=True):
        subject = Column(SUBJECT, [SUBJECT], measures)
        ratios = {p: report.ratios(results, Column(p, [p], measures), subject) for p in PEERS}
        _ratios(axes, list(results), ratios)
        axes.set_title(title)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    if fits:
        _fits(last, fits)
    else:
        last.set_axis_off()
    figure.suptitle(machine, fontsize="medium")
    figures.FOLDER.mkdir(parents=True, exist_ok=True)
    figures.save(figure, "performance")


def _ratios(axes: Any, workloads: list[str], ratios: Mapping[str, Mapping[str, float]]) -> None:
    axes.axvline(1, color="black", linewidth=1, label=SUBJECT)
    for index, (peer, found) in enumerate(ratios.items()):
        if found:
            rows = [workloads.index(name) for name in found]
            axes.plot(list(found.values()), rows, "osD^"[index % 4], color=f"C{index}", label=peer)
    axes.set(xscale="log", xlabel="time ÷ greyfit's (left of the line, greyfit is slower)")
    axes.set_yticks(range(len(workloads)), workloads)
    axes.set_ylim(len(workloads) - 0.5, -0.5)
    axes.set_xlim(left=min(0.5, axes.get_xlim()[0]))
    if axes.get_xlim()[1] < 200:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(alpha=0.3)


def _fits(axes: Any, fits: race.Fits) -> None:
    for row, (name, fit) in enumerate(fits.items()):
        note = "" if race.reached(fit) else ", estimate" if fit.rmse is None else ", missed RMSE"
        color = "black" if name in race.SUBJECTS else "gray"
        axes.plot(fit.seconds, row, "o", color=color, fillstyle="none" if note else "full")
        label = f"{number(fit.seconds)} s{note}"
        axes.annotate(label, (fit.seconds, row), (0, 6), textcoords="offset points", ha="center")
    axes.set(xscale="log", xlabel="seconds, compilation included", title="Whole Silverbox fit")
    axes.set_yticks(range(len(fits)), [name.replace("`", "") for name in fits])
    axes.set_ylim(len(fits) - 0.5, -0.7)
    axes.margins(x=0.25)
    axes.grid(alpha=0.3)
