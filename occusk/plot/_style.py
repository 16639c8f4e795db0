"""What the figures share: axes, colours and labels."""

from typing import TYPE_CHECKING, Any

from occusk._encoding.structure import Structure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: From the palette of Okabe and Ito, which colour-blind readers can tell apart.
COLORS = {
    "occupancy": "#0072b2",
    "colonization": "#009e73",
    "extinction": "#cc79a7",
    "detection": "#d55e00",
    **dict.fromkeys(["state", "availability", "interaction", "certainty"], "#009e73"),
    **dict.fromkeys(["false_positive", "classification"], "#cc79a7"),
    "abundance": "#0072b2",
}
GREY = "#8c8c8c"
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_GREEK = {"psi": "ψ", "gamma": "γ", "epsilon": "ε", "lambda": "λ", "theta": "θ", "delta": "δ"}
_GREEK["eta"] = "odds ratio"
_LONGEST_LABEL = 40


def axes(ax: "Axes | None", size: tuple[float, float] = (5.5, 3.8)) -> "Axes":
    """Return the axes given, or new ones in a figure of this size in inches."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: "Axes", level: float | None, kind: str = "bar", **options: Any) -> None:
    """Put a legend above the axes. With a `level`, add a key for the interval's bar or band."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles, labels = ax.get_legend_handles_labels()
    if level is not None:
        handles.append(
            Line2D([], [], color=GREY) if kind == "bar" else Patch(color=GREY, alpha=0.3, lw=0)
        )
        labels.append(f"{100 * level:g}% interval")
    if handles:
        place: dict[str, Any] = {
            "loc": "lower center",
            "bbox_to_anchor": (0.5, 1),
            "ncols": 2 if sum(map(len, labels[:3])) > 44 or len(labels) == 4 else 3,
        }
        place |= {"frameon": False, "fontsize": "small"} | options
        ax.legend(handles, labels, **place)


def symbol(structure: Structure, target: str) -> str:
    first = structure.members.get(structure.resolve(target), [target])[0]
    own = structure.symbols.get(first, "psi").partition("[")[0]
    return _GREEK.get(own, own)


def title(structure: Structure, target: str) -> str:
    name = literal(target).replace("false_", "false ")
    own = symbol(structure, target)
    return f"{name[0].upper()}{name[1:]}" + f", {own}" * (own != target)


def literal(name: Any) -> str:
    """Return a name from the user's data as a short label, with any mathtext escaped."""
    text = " ".join("".join(c if c.isprintable() else " " for c in str(name)).split())
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL - 1] + "…"
    return text.replace("$", r"\$")
