"""Logs that are rosbag2 recordings. The messages are serialized by ROS 2 itself."""

import os
import shutil
import signal
import sqlite3
import sys
from contextlib import closing

import numpy as np
import pytest
from d3lmpc_msgs.msg import Command, State
from mcap.writer import CompressionType
from mcap.writer import Writer as McapWriter
from rclpy.serialization import serialize_message
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64, Float64MultiArray

from d3lmpc.scenario.data import Data
from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.network import Network, Size
from support.outside_data import ROOT

ONE = Network({"s0": Size(2, 1)}, [])
FIELDS = {
    "s0.x0": "/joint_states.position[elbow]",
    "s0.x1": "/speed.data",
    "s0.u0": "/arm/effort.data[1]",
}


def write_bag(path, messages, storage=StoragePlugin.SQLITE3, compression=None):
    """Each message comes after its time in seconds and its topic."""
    types = get_typestore(Stores.ROS2_JAZZY)
    for name in ("State", "Command"):
        definition = (ROOT / "src" / "d3lmpc_msgs" / "msg" / f"{name}.msg").read_text()
        types.register(get_types_from_msg(definition, f"d3lmpc_msgs/msg/{name}"))
    writer = Writer(path, version=8, storage_plugin=storage)
    if compression is not None:
        writer.set_compression(compression, CompressionFormat.ZSTD)
    with writer:
        connections = {}
        for seconds, topic, message in sorted(messages, key=lambda entry: entry[0]):
            kind = f"{message.__module__.split('.')[0]}/msg/{type(message).__name__}"
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=types)
            time = 1_800_000_000 * 10**9 + round(seconds * 1e9)
            writer.write(connections[topic], time, serialize_message(message))
    return path


def own_topics(steps, period=0.2, leaf="command"):
    """As in real time, each command comes before the state of its step."""
    for k, step in enumerate(steps):
        yield period * k, "/d3lmpc/s0/state", State(step=step, x=[float(k), 10.0 + k])
        yield period * (k - 0.9), f"/d3lmpc/s0/{leaf}", Command(step=step, u=[20.0 + k])


def other_topics(period=0.2):
    for k in range(5):
        joints = {"wrist": -1.0, "elbow": float(k)}
        names = sorted(joints, reverse=k % 2)
        state = JointState(name=names, position=[joints[name] for name in names])
        yield period * k, "/joint_states", state
        yield period * (k - 0.05), "/speed", Float64(data=10.0 + k)
        yield period * (k + 0.05), "/arm/effort", Float64MultiArray(data=[0.0, 20.0 + k])


def read(path, network=ONE, **keys):
    recording = Data(file=path, **keys).read(network, 0.2)["s0"]
    return recording.steps.tolist(), np.hstack([recording.measured, recording.inputs]).tolist()


ROWS = [[k, 10 + k, 20 + k] for k in range(5)]


@pytest.mark.parametrize("storage", StoragePlugin)
def test_the_stacks_topics_are_joined_by_step_with_no_mapping(tmp_path, notes, storage):
    bag = write_bag(tmp_path / "bag", own_topics(range(7, 12)), storage)
    (inner,) = (path for path in bag.iterdir() if path.suffix != ".yaml")
    assert read(bag) == read(inner) == ([0, 1, 2, 3, 4], ROWS)
    assert notes() == []


def test_a_bag_without_message_definitions_is_read(tmp_path):
    bag = write_bag(tmp_path / "bag", own_topics(range(5)))
    with closing(sqlite3.connect(bag / "bag.db3")) as database, database:
        database.execute("DELETE FROM message_definitions")
    assert read(bag)[1] == ROWS


@pytest.mark.parametrize("steps", [[0, 1, 2, 9, 10], [0, 1, 2, 0, 1]])
def test_a_skipped_step_or_a_restart_starts_an_episode(tmp_path, notes, steps):
    assert read(write_bag(tmp_path / "bag", own_topics(steps))) == ([0, 1, 2, 4, 5], ROWS)
    assert f"new episode at step {steps[3]}" in notes()[0]


def test_applied_inputs_count_rather_than_commands(tmp_path):
    unheeded = [(0.2 * k, "/d3lmpc/s0/command", Command(step=k, u=[0.0])) for k in range(5)]
    bag = write_bag(tmp_path / "bag", [*own_topics(range(5), leaf="applied"), *unheeded])
    assert read(bag)[1] == ROWS


def test_steps_at_another_pace_are_reported(tmp_path, notes):
    read(write_bag(tmp_path / "bag", own_topics(range(5), period=0.5)))
    assert "steps came 0.5 s apart, but period is 0.2 s" in notes()[0]


def test_fields_of_other_topics_are_joined_by_time(tmp_path, notes):
    bag = write_bag(tmp_path / "bag", other_topics())
    assert read(bag, columns=FIELDS) == ([0, 1, 2, 3, 4], ROWS)
    assert notes() == []


def test_fast_joint_states_are_resampled_to_the_commands(tmp_path, notes):
    def messages():
        for k in range(130):
            yield 0.01 * k, "/joint_states", JointState(name=["elbow"], position=[k], velocity=[-k])
        for k in range(6):
            yield 0.2 * k + 0.072, "/arm/effort", Float64MultiArray(data=[0.0, 20.0 + k])

    columns = FIELDS | {"s0.x1": "/joint_states.velocity[elbow]"}
    steps, rows = read(write_bag(tmp_path / "bag", messages()), columns=columns, resample=True)
    assert steps == list(range(7))
    assert np.array(rows[:6]) == pytest.approx(
        np.array([[7 + 20 * k, -7 - 20 * k, 20 + k] for k in range(6)])
    )
    assert "130 rows 0.01 s apart became 7; its inputs hold still" in notes()[0]


def test_a_lost_message_is_a_missing_value(tmp_path, notes):
    messages = [m for m in other_topics() if m[2] != Float64(data=12.0)]
    _, rows = read(write_bag(tmp_path / "bag", messages), columns=FIELDS)
    assert np.argwhere(np.isnan(rows)).tolist() == [[2, 1]]
    assert "at message 3, first in /speed.data (s0.x1)" in notes()[0]


@pytest.mark.parametrize(
    ("messages", "keys", "error"),
    [
        (other_topics, {}, "no message on /d3lmpc/s0/state; its topics are /arm/effort, /joint"),
        (lambda: other_topics(0.01), {"columns": FIELDS}, "period of 0.01 s"),
        (other_topics, {"columns": FIELDS | {"s0.x1": 3}}, "s0.x1 needs a topic and a field"),
        (other_topics, {"columns": FIELDS | {"s0.x1": "/speed.value"}}, "value is not a number"),
        (other_topics, {"columns": FIELDS | {"s0.u0": "/arm/effort.data"}}, "is not a number"),
        (other_topics, {"columns": FIELDS | {"s0.x0": "/joint_states.position[hip]"}}, "no values"),
        (
            lambda: own_topics(range(5)),
            {"network": Network({"s0": Size(3, 1)}, [])},
            "state carries 2 values at step 0, but the scenario has 3",
        ),
    ],
)
def test_a_bag_that_does_not_fit_is_refused_by_its_cause(tmp_path, messages, keys, error):
    with pytest.raises(InputError, match=error):
        read(write_bag(tmp_path / "bag", messages()), **keys)


@pytest.mark.parametrize("storage", StoragePlugin)
@pytest.mark.parametrize("compression", [CompressionMode.FILE, CompressionMode.MESSAGE])
def test_a_compressed_bag_is_read(tmp_path, storage, compression):
    bag = write_bag(tmp_path / "bag", own_topics(range(5)), storage, compression)
    assert read(bag.rename(tmp_path / "b#g?"))[1] == ROWS


# As rosbag2 stores the types of service events, and those whose definition it cannot find.
STRANGERS = [
    ("a/srv/Add_Event", "ros2msg", "=" * 80 + "\nSRV: a/srv/Add\nint64 a\n---\nint64 sum\n"),
    ("a/action/Go_FeedbackMessage", "unknown", ""),
]


def write_mcap(path, steps, **options):
    """By MCAP's own writer, with the messages of strangers between ours."""
    with path.open("wb") as stream:
        writer = McapWriter(stream, **{"compression": CompressionType.NONE} | options)
        writer.start("ros2")

        def channel(topic, kind, encoding="", definition=""):
            schema = writer.register_schema(kind, encoding, definition.encode())
            return writer.register_channel(topic, "cdr", schema)

        strangers = [channel(f"/stranger{k}", *own) for k, own in enumerate(STRANGERS)]
        channels = {
            f"/d3lmpc/s0/{kind.lower()}": channel(
                f"/d3lmpc/s0/{kind.lower()}", f"d3lmpc_msgs/msg/{kind}"
            )
            for kind in ("State", "Command")
        }
        for seconds, topic, message in sorted(own_topics(steps), key=lambda entry: entry[0]):
            time = round(1e9 * (seconds + 1))
            writer.add_message(channels[topic], time, serialize_message(message), time)
            for stranger in strangers:
                writer.add_message(stranger, time - 7, b"anything", time)
        writer.finish()
    return path


@pytest.mark.parametrize("options", [{}, {"use_chunking": False}, {"use_statistics": False}])
def test_service_events_and_unknown_types_are_passed_over_in_mcap(tmp_path, notes, options):
    assert read(write_mcap(tmp_path / "run.mcap", range(5), **options))[1] == ROWS
    assert notes() == []


def test_service_events_and_unknown_types_are_passed_over_in_sqlite(tmp_path):
    bag = write_bag(tmp_path / "bag", own_topics(range(5)))
    with closing(sqlite3.connect(bag / "bag.db3")) as database, database:
        for key, (kind, encoding, text) in enumerate(STRANGERS, 90):
            database.execute("INSERT INTO topics VALUES(?, '/s', ?, 'cdr', '', '')", (key, kind))
            row = key, kind, encoding, text
            database.execute("INSERT INTO message_definitions VALUES(?, ?, ?, ?, '')", row)
            database.execute("INSERT INTO messages VALUES(?, ?, 0, x'00')", (key, key))
    assert read(bag)[1] == ROWS


@pytest.mark.parametrize(
    "options",
    [{}, {"use_chunking": False}, {"chunk_size": 1500, "compression": CompressionType.ZSTD}],
    ids=["one chunk", "no chunks", "compressed chunks"],
)
@pytest.mark.parametrize("tail", [b"", bytes(300)], ids=["cut", "zeros"])
def test_a_cut_mcap_file_is_read_as_far_as_it_goes(tmp_path, notes, options, tail):
    (tmp_path / "bag").mkdir()
    file = write_mcap(tmp_path / "bag" / "bag_0.mcap", range(60), **options)
    whole, counts = file.read_bytes(), []
    for length in range(len(whole) // 5, len(whole), len(whole) // 17):
        file.write_bytes(whole[:length] + tail)
        rows = [row for row in read(file.parent)[1] if not np.isnan(row).any()]
        assert rows == [[k, 10 + k, 20 + k] for k in range(len(rows))]
        counts.append(len(rows))
    assert counts == sorted(counts)
    assert (0 < counts[0] < 25, counts[-1]) == (True, 60)
    assert "bag_0.mcap was cut short" in notes()[0]


def test_the_files_of_a_crashed_recorder_are_read_in_order(tmp_path):
    for number, steps in ((9, range(3)), (10, range(3, 5))):
        write_mcap(tmp_path / f"bag_{number}.mcap", steps)
    (tmp_path / "bag_11.mcap").touch()
    steps, rows = read(tmp_path)
    assert (steps, [row[0] for row in rows]) == ([0, 1, 2, 3, 4], [0, 1, 2, 0, 1])


def test_messages_in_the_write_ahead_log_of_a_crashed_recorder_are_read(tmp_path):
    bag = write_bag(tmp_path / "bag", own_topics(range(5)))
    with closing(sqlite3.connect(bag / "bag.db3", isolation_level=None)) as database:
        database.executescript(
            "CREATE TABLE later AS SELECT * FROM messages; DELETE FROM messages;"
            "PRAGMA journal_mode=WAL; INSERT INTO messages SELECT * FROM later"
        )
        crashed = shutil.copytree(
            bag, tmp_path / "crashed", ignore=shutil.ignore_patterns("*.yaml")
        )
    assert read(crashed)[1] == ROWS


def test_a_cut_sqlite_file_names_its_cure(tmp_path):
    file = write_bag(tmp_path / "bag", own_topics(range(5))) / "bag.db3"
    file.write_bytes(file.read_bytes()[:600])
    with pytest.raises(InputError, match=r"(?s)cannot read the bag.*sqlite3 \S+bag.db3 .recover"):
        read(file.parent)


def test_damage_within_a_whole_mcap_file_is_refused(tmp_path):
    file = write_mcap(tmp_path / "run.mcap", range(5))
    file.write_bytes(file.read_bytes().replace(b"anything", b"anyth1ng", 1))
    with pytest.raises(InputError, match="cannot read the bag"):
        read(file)


def test_without_its_libraries_the_message_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "d3lmpc.files.bags.storage", raising=False)
    monkeypatch.setitem(sys.modules, "rosbags.typesys", None)
    with pytest.raises(InputError, match=r"pip install .*rosbags"):
        read(tmp_path / "run.mcap")


def test_a_bag_of_a_live_run_gives_the_oracles_control(d3lmpc, peer):
    chain = ("chain", "n:=2")
    heard = {
        f"/d3lmpc/{name}/{leaf}": peer.collect(kind, f"/d3lmpc/{name}/{leaf}", 1000)
        for name in ("s0", "s1")
        for leaf, kind in (("state", State), ("command", Command))
    }
    live = d3lmpc.start("launch", *chain, "data.samples:=600")
    # DDS may take a second to find a process, and the run is over sooner. So each waits its turn.
    ids = peer.until(lambda: len(found := live.processes()) == 2 and found)
    os.kill(ids["controllers0"], signal.SIGSTOP)
    peer.until(lambda: peer.count_publishers("/d3lmpc/s1/state"))
    os.kill(ids["plant"], signal.SIGSTOP)
    os.kill(ids["controllers0"], signal.SIGCONT)
    peer.until(lambda: peer.count_publishers("/d3lmpc/s1/command"))
    os.kill(ids["plant"], signal.SIGCONT)
    peer.until(lambda: live.process.poll() is not None, 180)
    assert live.wait() == 0, live.output
    messages = [
        (message.header.stamp.sec - 1.8e9 + 1e-9 * message.header.stamp.nanosec, topic, message)
        for topic, own in heard.items()
        for message in own
    ]
    assert {Command.EXCITING, Command.OPTIMAL} <= {m.status for m in heard["/d3lmpc/s0/command"]}
    bag = write_bag(d3lmpc.folder / "bag", messages)
    learned = d3lmpc.run("simulate", *chain, f"data.file:={bag}")
    oracle = d3lmpc.run("simulate", *chain, "solver:=centralized_model")
    assert np.abs(learned.u - oracle.u).max() < 1e-3 * np.abs(oracle.u).max()


def test_a_bag_of_a_namespaced_run_is_read_and_two_rigs_need_a_choice(tmp_path, notes):
    def rig(namespace, steps):
        return [(t, topic.replace("/d3lmpc", namespace), m) for t, topic, m in own_topics(steps)]

    one = Data(file=[write_bag(tmp_path / "one", rig("/lab/a", range(5)))])
    assert len(one.read(ONE, 0.2, "/lab/a")["s0"].steps) == 5
    assert not notes()
    assert len(one.read(ONE, 0.2)["s0"].steps) == 5
    assert "the one in /lab/a is read" in notes()[0]

    two = Data(file=[write_bag(tmp_path / "two", rig("/a", range(5)) + rig("", range(7)))])
    assert [len(two.read(ONE, 0.2, name)["s0"].steps) for name in ("/a", "/")] == [5, 7]
    with pytest.raises(InputError, match=r"the rigs /, /a; choose one with ros\.namespace"):
        two.read(ONE, 0.2)
