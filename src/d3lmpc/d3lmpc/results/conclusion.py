"""The end of a run: its summary, its picture, and the few lines that the user reads."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from d3lmpc.results.folder import FINDINGS, PICTURE
from d3lmpc.results.summary import summarize, write_summary
from d3lmpc_core.errors import InputError, RunError
from d3lmpc_core.problem.group import Group
from d3lmpc_core.robot.torque import InverseDynamics

_MOST_FINDINGS = 5
_EXIT_STATUS = {"completed": 0, "failed": 1, "interrupted": 130}


def conclude(
    folder: Path,
    group: Group,
    status: str,
    error: str,
    extra: Mapping[str, Any],
    dynamics: InverseDynamics | None = None,
) -> int:
    """Write the summary and the picture, tell the user, and return the exit status."""
    # Matplotlib is slow to import, and only this last step needs it.
    from d3lmpc.results.picture import draw

    summary = summarize(folder, group, status, error, extra, dynamics)
    iterations, code = summary["iterations"], _EXIT_STATUS[status]
    try:
        write_summary(folder, summary)
        if iterations:
            draw(folder, folder / PICTURE)
    except (OSError, InputError) as fault:
        cause = getattr(fault, "strerror", fault)
        print(f"warning: {folder} lacks its last summary or picture: {cause}", file=sys.stderr)
        # In real time, they were not what the run was for.
        code = code or (0 if group.settings.realtime else RunError.exit_status)
    lines = [f"{status}: {summary['subsystems']} subsystems, {len(iterations)} steps"]
    if "first_step" in summary:
        lines[0] += f" kept, from step {summary['first_step']} on"
    if iterations:
        counts = ", ".join(f"{n} {name}" for name, n in summary["commands"].items() if n)
        counted = group.settings.realtime and summary["on_time"] is not None
        timely = f"; {summary['on_time']:.1%} on time" if counted else ""
        lines += [
            f"  cost        {summary['cost'] or 0:.9g}",
            *([f"  bill        {summary['bill'] or 0:.9g}"] if "bill" in summary else []),
            f"  iterations  median {np.median(iterations):g}, worst {max(iterations)}",
            f"  step time   median {1e3 * np.median(summary['step_seconds']):.3g} ms",
            f"  commands    {counts}{timely}",
        ]
    if margins := summary.get("margins"):
        widest = max(margins, key=margins.__getitem__)
        lines.append(f"  margins     up to {margins[widest]:.3g}, on {widest}")
    lines += _troubles(summary)
    if "terminal" in summary:
        proved = [claim for claim in ("invariant", "stabilizing") if summary["terminal"][claim]]
        verdict = f"certified {' and '.join(proved)}" if proved else "NOT certified; raise locality"
        lines.append(f"  terminal    {verdict}")
    print("\n".join([*lines, f"  folder      {folder}"]), flush=True)
    if error:
        print(f"error: {error}", file=sys.stderr, flush=True)
    return code


def _troubles(summary: Mapping[str, Any]) -> list[str]:
    findings = summary["findings"]
    lines = [
        f"  finding     step {own['step']}: {own['text']}" for own in findings[:_MOST_FINDINGS]
    ]
    if len(findings) > _MOST_FINDINGS:
        lines.append(f"              and more, in {FINDINGS}")
    if summary["gaps"]:
        lines.append(
            f"  gaps        {summary['gaps']}, where steps were skipped, counted anew or lost"
        )
    if outages := summary.get("outages"):
        lost = sum(own["steps"] for own in outages)
        lines.append(f"  unrecorded  {lost} steps ({outages[-1]['cause']})")
    if left_out := summary.get("reports_left_out"):
        lines.append(f"  left out    {left_out} reports that came too late, or for a stray step")
    return lines
