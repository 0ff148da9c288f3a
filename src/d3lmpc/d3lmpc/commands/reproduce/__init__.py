"""`d3lmpc reproduce`: the paper's five figures, each with its numbers."""

import csv
import io
import tempfile
from pathlib import Path

from threadpoolctl import threadpool_limits

from d3lmpc.commands.reproduce import drawings, experiments
from d3lmpc.files.text_files import expand_home
from d3lmpc.progress import Progress
from d3lmpc_core.atomic_write import write_atomically
from d3lmpc_core.errors import InputError

_FIGURES = {
    "figure1_trajectory": (experiments.trajectory, drawings.trajectory),
    "figure2_cost": (experiments.cost_by_locality, drawings.cost_by_locality),
    "figure3_samples_by_locality": (experiments.samples_by_locality, drawings.samples_by_locality),
    "figure4_runtime": (experiments.runtime_by_size, drawings.runtime_by_size),
    "figure5_samples_by_size": (experiments.samples_by_size, drawings.samples_by_size),
}


def reproduce(out: Path, quick: bool, overwrite: bool) -> int:
    """Write a PNG and a CSV file for each figure, and return the exit status."""
    out = expand_home(out).absolute()
    _claim(out, overwrite)
    scope, progress = experiments.QUICK if quick else experiments.FULL, Progress()
    try:
        for number, (name, (experiment, draw)) in enumerate(_FIGURES.items(), 1):

            def report(done: int, total: int, number: int = number) -> None:
                progress.show(f"figure {number} of {len(_FIGURES)}", done, total)

            with threadpool_limits(1):
                table = experiment(scope, report)
            picture = io.BytesIO()
            draw(table).savefig(picture, format="png", dpi=100)
            write_atomically(out / f"{name}.csv", _as_csv(table))
            write_atomically(out / f"{name}.png", picture.getvalue())
    finally:
        progress.close()
    print(f"completed: {len(_FIGURES)} figures, each with its numbers\n  folder      {out}")
    return 0


def _claim(out: Path, overwrite: bool) -> None:
    for path in (out / f"{name}.{kind}" for name in _FIGURES for kind in ("csv", "png")):
        if path.is_dir():
            raise InputError(f"--out: {path} is a folder; choose another place for the figures")
        if path.exists() and not overwrite:
            raise InputError(
                f"--out: {out} already holds {path.name}; choose another folder, "
                "or replace the figures with --overwrite"
            )
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise InputError(f"--out: cannot write to the folder {out}: {error.strerror}") from None


def _as_csv(table: experiments.Table) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(table[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(table)
    return text.getvalue().encode()
