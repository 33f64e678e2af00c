"""Time against scenarios, for bcdf and its peers."""

import json
from pathlib import Path

_PANELS = {"cvxpy": "bPOE structure of a CDO, 53 names", "cvar": "Least 95% CVaR, 50 assets"}


def draw(folder: Path) -> None:
    """Write scaling.png from the records in `folder`, if both contests have been run."""
    files = [folder / f"{name}.json" for name in _PANELS]
    if not all(file.exists() for file in files):
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, file, title in zip(figure.subplots(1, 2), files, _PANELS.values(), strict=True):
        for name, points in json.loads(file.read_text())["curves"].items():
            counts, seconds, accurate = zip(*points, strict=True)
            (line,) = axes.loglog(counts, seconds, label=name, linewidth=2.5 if name == "bcdf" else 1.5)
            faces = [line.get_color() if good else "white" for good in accurate]
            axes.scatter(counts, seconds, facecolors=faces, edgecolors=line.get_color(), zorder=3)
        axes.set(title=title, xlabel="Scenarios (synthetic)", ylabel="Seconds")
        axes.grid(alpha=0.3)
        axes.legend(frameon=False)
    figure.supxlabel(
        "A hollow point is an answer that is more than 1e-5 from the optimum, or breaks a limit.", size=9
    )
    figure.savefig(folder / "scaling.png", dpi=100)
