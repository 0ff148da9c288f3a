"""The `d3lmpc` command."""

import argparse
import gc
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from d3lmpc.progress import show_notes
from d3lmpc.scenario.arguments import (
    described_arguments,
    resolve,
    resolve_scenario,
    split_arguments,
)
from d3lmpc.scenario.load import validated
from d3lmpc.scenario.problem import Problem
from d3lmpc.scenario.schema import Ros
from d3lmpc.scenario.topology import GENERATED
from d3lmpc_core.errors import D3lmpcError, InputError
from d3lmpc_core.topics import DEFAULT_NAMESPACE
from d3lmpc_node.process.installation import require_ros
from d3lmpc_node.process.signals import collect_stop_signals

# Each command imports what it needs when it runs, so that the others start quickly.


def _launch(options: argparse.Namespace) -> int:
    from d3lmpc.launcher.run import Run
    from d3lmpc.launcher.supervisor import supervise

    return supervise(Run(options.scenario, _arguments(options), options.ros_arguments))


def _controller(options: argparse.Namespace) -> int:
    signals = collect_stop_signals()
    require_ros()
    from d3lmpc.commands.controller import run_controllers

    return run_controllers(options.ros_arguments, signals)


def _simulate(options: argparse.Namespace) -> int:
    from d3lmpc.commands.simulate import simulate

    problem, given = resolve(options.scenario, _arguments(options))
    if misplaced := given.model_fields_set & {"processes", "host"}:
        raise InputError(f"{min(misplaced)} applies to `d3lmpc launch` only")
    return simulate(problem, options.scenario, given.out, given.overwrite)


def _plot(options: argparse.Namespace) -> int:
    from d3lmpc.results.folder import PICTURE
    from d3lmpc.results.picture import draw

    target = options.out or options.folder / PICTURE
    draw(options.folder, target)
    print(target)
    return 0


def _check(options: argparse.Namespace) -> int:
    from d3lmpc.commands.check import check

    arguments, runs = _arguments_and_runs(options.arguments)
    problem, given = resolve(options.scenario, arguments)
    if given.model_fields_set:
        raise InputError(f"{min(given.model_fields_set)} does not apply to `d3lmpc check`")
    return check(problem, options.out, runs, options.strict)


def _tune(options: argparse.Namespace) -> int:
    from d3lmpc.commands.tune import tune

    arguments, runs = _arguments_and_runs(options.arguments)
    scenario, given = resolve_scenario(options.scenario, arguments)
    if given.model_fields_set:
        raise InputError(f"{min(given.model_fields_set)} does not apply to `d3lmpc tune`")
    return tune(scenario, options.out, options.overwrite, runs, options.strict)


def _probe(options: argparse.Namespace) -> int:
    from d3lmpc.commands.probe import probe

    arguments = split_arguments(options.arguments)
    scenario, given = resolve_scenario(options.scenario, arguments, warn_if_empty=False)
    if given.model_fields_set:
        raise InputError(f"{min(given.model_fields_set)} does not apply to `d3lmpc probe`")
    return probe(Problem(scenario))


def _watch(options: argparse.Namespace) -> int:
    require_ros()
    from d3lmpc.commands.watch import watch

    ros = validated(Ros, {"namespace": options.namespace}, "argument")
    return watch(ros.namespace, options.discovery == "loopback", options.once)


def _reproduce(options: argparse.Namespace) -> int:
    from d3lmpc.commands.reproduce import reproduce

    return reproduce(options.out, options.quick, options.overwrite)


def _arguments(options: argparse.Namespace) -> dict[str, str]:
    flags = {"out": options.out, "overwrite": "true" if options.overwrite else None}
    return split_arguments(options.arguments) | {k: v for k, v in flags.items() if v is not None}


def _arguments_and_runs(words: Sequence[str]) -> tuple[dict[str, str], list[Path]]:
    runs = [word for word in words if Path(word).is_dir()]
    rest = [word for word in words if word not in runs]
    if wrong := [word for word in rest if ":=" not in word]:
        raise InputError(
            f"expected an argument of the form name:=value or a run's folder, not {wrong[0]}"
        )
    return split_arguments(rest), list(map(Path, runs))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="d3lmpc", description="Data-driven, distributed and localized predictive control."
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    listed = [f"  {name + ':=':<16}{text}" for name, text in described_arguments().items()]
    epilog = "\n".join(["arguments:", *listed, "  and any scenario key, such as limits.u_max:=0.3"])
    for name, action, text in (
        ("launch", _launch, "Run a scenario over ROS 2."),
        ("simulate", _simulate, "Run a scenario in one process, with no ROS."),
        ("check", _check, "Say whether the log is good enough, and whether the loop will work."),
        ("tune", _tune, "Choose the settings that a scenario leaves open, from its log."),
        ("probe", _probe, "Show what the scenario's devices say, and write nothing to them."),
    ):
        command = commands.add_parser(
            name,
            help=text,
            description=text,
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        command.add_argument("scenario", help=f"a YAML file, or one of {', '.join(GENERATED)}")
        judges = action in (_check, _tune)
        command.add_argument(
            "arguments",
            nargs="*",
            default=[],
            metavar="NAME:=VALUE",
            help="or the folder of an earlier run, as further evidence" if judges else None,
        )
        if judges:
            command.add_argument("--strict", action="store_true", help="exit with 2 if unproven")
        if action is _check:
            command.add_argument(
                "--out", type=Path, metavar="DIR", help="for a verdict and a picture"
            )
        elif action is _tune:
            command.add_argument(
                "--out", type=Path, metavar="FILE.yaml", required=True, help="the tuned scenario"
            )
            command.add_argument("--overwrite", action="store_true", help="replace that file")
        elif action is not _probe:
            command.add_argument("--out", metavar="DIR", help="the same as out:=DIR")
            command.add_argument("--overwrite", action="store_true", help="replace an earlier run")
        command.set_defaults(action=action)

    controller = commands.add_parser(
        "controller",
        help="Run only some subsystems' controllers, as ordinary ROS 2 nodes.",
        usage="d3lmpc controller --ros-args -p scenario:=FILE [-p subsystems:=[s0,s1]] ...",
        description="Run these controllers, by default all, with no launcher and no monitor. "
        "A parameter with the name of a scenario key overrides that key.",
    )
    controller.set_defaults(action=_controller)

    watch = commands.add_parser("watch", help="Show a live table of a running stack.")
    watch.add_argument("--namespace", default=DEFAULT_NAMESPACE, help="the stack's ros.namespace")
    watch.add_argument(
        "--discovery",
        choices=("loopback", "system"),
        default="loopback",
        help="system finds a stack on other machines",
    )
    watch.add_argument("--once", action="store_true", help="print one whole table, and end")
    watch.set_defaults(action=_watch)

    plot = commands.add_parser("plot", help="Draw the picture of a run.")
    plot.add_argument("folder", type=Path, help="the run's folder")
    plot.add_argument("--out", type=Path, metavar="FILE", help="a PNG, PDF or SVG file")
    plot.set_defaults(action=_plot)

    reproduce = commands.add_parser("reproduce", help="Make the paper's five figures.")
    reproduce.add_argument("--out", type=Path, metavar="DIR", default=Path("runs", "figures"))
    reproduce.add_argument("--quick", action="store_true", help="fewer and smaller systems")
    reproduce.add_argument("--overwrite", action="store_true", help="replace earlier figures")
    reproduce.set_defaults(action=_reproduce)
    return parser


def main(words: Sequence[str] | None = None) -> int:
    if words is None:
        # What has been imported lives as long as the command, so it need not be searched again.
        gc.freeze()
    parser = _parser()
    words = list(sys.argv[1:] if words is None else words)
    own = words.index("--ros-args") if "--ros-args" in words else len(words)
    # argparse leaves over the arguments that follow a flag.
    options, rest = parser.parse_known_args(words[:own])
    options.ros_arguments = words[own:]
    if options.ros_arguments and options.action not in (_launch, _controller):
        parser.error("--ros-args applies to `launch` and `controller` only")
    if rest and ("arguments" not in options or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if rest:
        options.arguments += rest
    show_notes()
    # SIGINT too, since a shell starts its background jobs with that ignored.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        return int(options.action(options))
    except D3lmpcError as error:
        print(f"error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return error.exit_status
    except OSError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
