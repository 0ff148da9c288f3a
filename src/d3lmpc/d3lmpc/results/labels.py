"""The texts and legends of pictures."""

from matplotlib.axes import Axes

# The width of a panel, and of a legend's line with its gaps, in small type.
_LEGEND_CHARACTERS, _HANDLE_CHARACTERS = 72, 8


def as_text(label: str) -> str:
    """Matplotlib takes what stands between dollar signs for a formula."""
    return label.replace("$", r"\$")


def legend_below(axes: Axes) -> None:
    """Under the axis's label, where it covers no data, in as many columns as its texts allow."""
    longest = max(map(len, axes.get_legend_handles_labels()[1]), default=0)
    columns = max(_LEGEND_CHARACTERS // (longest + _HANDLE_CHARACTERS), 1)
    axes.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=4,
        ncols=columns,
        fontsize="small",
        frameon=False,
    )
