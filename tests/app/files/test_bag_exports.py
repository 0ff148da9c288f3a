"""Bags of ROS 1, of other people's types, and of clocks that disagree."""

import logging
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import yaml
import zstandard
from benchmarks.exports import START, TIMES, export
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from d3lmpc_core.errors import InputError
from support.tanks_log import assert_reads_back, read_back, tanks

LOG = tanks(150, period=0.2)
DEFINITIONS = {
    "Tanks": "std_msgs/Header header\nstring[] joint_names\nReadings actual",
    "Readings": "float64[] level\nfloat64[] flow",
    "Pumps": "std_msgs/Header header\nfloat64[] power",
}
COLUMNS = {
    f"s{k}.{signal}": field.format(k=k, name=name)
    for k, name in enumerate(LOG.devices)
    for signal, field in (
        ("x0", "/tanks.actual.level[{name}]"),
        ("x1", "/tanks.actual.flow[{name}]"),
        ("u0", "/pumps.power[{k}]"),
    )
}


def write(path, arrival=float, stamp=float, pump_stamp=None, each=1, clock=False, packed=None):
    """Each function is given a message's true seconds. A stamp of 0 is none."""
    is_ros1 = path.suffix == ".bag"
    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
    for name, text in DEFINITIONS.items():
        store.register(get_types_from_msg(text, f"rig_msgs/msg/{name}"))

    def new(kind, *fields):
        return store.types[kind.replace("/", "/msg/")](*fields)

    def time(seconds):
        return new("builtin_interfaces/Time", *divmod(round(1e9 * seconds), 10**9))

    def header(seconds):
        return new("std_msgs/Header", *[0] * is_ros1, time(seconds), "")

    messages = []
    for k in range((len(LOG.values) - 1) * each + 1):
        seconds, row = LOG.period * k / each, LOG.values[k // each]
        readings = new("rig_msgs/Readings", row[0::3].copy(), row[1::3].copy())
        own = {"/tanks": new("rig_msgs/Tanks", header(stamp(seconds)), LOG.devices, readings)}
        if not k % each:
            own["/pumps"] = new(
                "rig_msgs/Pumps", header((pump_stamp or stamp)(seconds)), row[2::3].copy()
            )
        if clock:
            own["/clock"] = new("rosgraph_msgs/Clock", time(seconds))
        messages += [(arrival(seconds), topic, message) for topic, message in own.items()]
    writer = rosbag1.Writer(path) if is_ros1 else rosbag2.Writer(path, version=8)
    if packed:
        writer.set_compression(*packed)
    serialize, links = store.serialize_ros1 if is_ros1 else store.serialize_cdr, {}
    with writer:
        for seconds, topic, message in sorted(messages, key=lambda own: own[0]):
            kind = message.__msgtype__
            links[topic] = links.get(topic) or writer.add_connection(topic, kind, typestore=store)
            writer.write(
                links[topic], int(START) * 10**9 + round(1e9 * seconds), serialize(message, kind)
            )
    return path


def late(most):
    rng = np.random.default_rng(0)
    return lambda seconds: seconds + min(rng.exponential(most / 5), most)


def none(_):
    return 0


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"stamp": none},
        {"stamp": lambda _: 17},
        {"stamp": lambda seconds: int(seconds) + 1},
        {"arrival": late(0.18)},
        {"arrival": late(0.5)},
        {"arrival": late(0.08), "pump_stamp": none},
    ],
    ids=["exact", "none", "stuck", "coarse", "late", "overtaking", "late with some"],
)
def test_clocks_that_agree_give_the_log_and_no_warning(tmp_path, notes, keys):
    assert_reads_back(LOG, file=write(tmp_path / "bag", **keys), columns=COLUMNS)
    assert notes(logging.WARNING) == []


@pytest.mark.parametrize("pace", [0.5, 0.9, 3])
@pytest.mark.parametrize(
    "keys",
    [{}, {"each": 5}, {"each": 5, "pump_stamp": none}, {"stamp": none, "clock": True}],
    ids=["stamps", "fast", "commands without", "only the clock"],
)
def test_a_simulator_at_another_pace_is_read_in_its_own_time(tmp_path, notes, pace, keys):
    bag = write(tmp_path / "bag", lambda seconds: seconds / pace, **keys)
    steps, values = read_back(LOG, file=bag, columns=COLUMNS, resample=True)
    assert (values, steps[-1]) == (pytest.approx(LOG.values, abs=1e-6), 149)
    assert [f"run at {pace:g} times the pace" in own for own in notes(logging.WARNING)] == [True]


def test_a_topic_on_another_clock_is_joined_by_its_arrivals(tmp_path, notes):
    bag = write(tmp_path / "bag", pump_stamp=lambda seconds: START + seconds)
    assert_reads_back(LOG, file=bag, columns=COLUMNS)
    assert ["of another clock" in own for own in notes(logging.WARNING)] == [True]


def test_stamps_that_are_a_little_apart_are_used_with_a_warning(tmp_path, notes):
    bag = write(tmp_path / "bag", pump_stamp=lambda seconds: seconds + 0.4)
    assert (
        read_back(LOG, file=bag, columns=COLUMNS)[1][2:, 2].tolist() == LOG.values[:-2, 2].tolist()
    )
    assert "stamps of /pumps and /tanks differ by 0.4 s" in notes(logging.WARNING)[0]


@pytest.mark.parametrize("pump_stamp", [None, none])
def test_a_simulator_that_is_reset_starts_an_episode(tmp_path, pump_stamp):
    bag = write(
        tmp_path / "bag", stamp=lambda t: 1 + (t - 20 if t > 19.9 else t), pump_stamp=pump_stamp
    )
    steps, values = read_back(LOG, file=bag, columns=COLUMNS)
    assert values.tolist() == LOG.values.tolist()
    assert np.flatnonzero(np.diff(steps) > 1).tolist() == [99]


@pytest.mark.parametrize("packed", [None, *rosbag1.Writer.CompressionFormat])
def test_a_bag_of_ros_1(tmp_path, notes, packed):
    bag = write(tmp_path / "run.bag", late(0.15), packed=packed and [packed])
    assert_reads_back(LOG, file=bag, columns=COLUMNS)
    assert notes(logging.WARNING) == []


@pytest.mark.parametrize("mode", ["FILE", "MESSAGE"])
def test_a_compressed_bag_needs_no_metadata(tmp_path, mode):
    packed = rosbag2.CompressionMode[mode], rosbag2.CompressionFormat.ZSTD
    (write(tmp_path / "bag", packed=packed) / "metadata.yaml").unlink()
    assert_reads_back(LOG, file=tmp_path / "bag", columns=COLUMNS)


def test_a_bag_that_unpacks_past_the_limit_is_refused(tmp_path):
    (tmp_path / "run.db3.zstd").write_bytes(zstandard.compress(bytes(2**20)) * 10**4)
    with pytest.raises(InputError, match="unpacks to over 536,870,912 bytes"):
        read_back(LOG, file=tmp_path / "run.db3.zstd", columns=COLUMNS)


@pytest.mark.parametrize("place", ["listed", "beside", "installed"])
def test_types_that_a_bag_does_not_define_come_from_msg_files(tmp_path, monkeypatch, place):
    bag = write(tmp_path / "bag")
    with closing(sqlite3.connect(bag / "bag.db3")) as database, database:
        database.execute("DELETE FROM message_definitions")
    with pytest.raises(
        InputError, match=r"not define rig_msgs/msg/\w+ .*list \w+.msg in data.file"
    ):
        read_back(LOG, file=bag, columns=COLUMNS)
    folder = tmp_path if place == "beside" else tmp_path / "install" / "share" / "rig_msgs" / "msg"
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in DEFINITIONS.items():
        (folder / f"{name}.msg").write_text(text)
    if place == "installed":
        monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path / "install"))
    files = [bag, *folder.glob("*.msg")] if place == "listed" else bag
    assert_reads_back(LOG, file=files, columns=COLUMNS)


def test_a_bag_is_joined_with_a_table(tmp_path):
    bag = write(tmp_path / "bag", stamp=lambda seconds: START + seconds)
    table = export(tmp_path, replace(LOG, time=TIMES["ISO 8601"]), "file per device")["file"][1]
    columns = LOG.columns | {signal: own for signal, own in COLUMNS.items() if "s0" in signal}
    assert_reads_back(LOG, file=[table, bag], columns=columns)


def test_a_bags_fields_are_listed_with_a_block_to_paste(tmp_path):
    with pytest.raises(InputError, match=r"/pumps.power\[1\] +150 +0.2 s +0 +1975") as error:
        read_back(LOG, file=write(tmp_path / "bag"), columns={})
    assert (
        yaml.safe_load(str(error.value).partition("each guess:")[2])["data"]["columns"] == COLUMNS
    )


def test_two_publishers_may_share_a_topic(tmp_path, notes):
    store = get_typestore(Stores.ROS2_HUMBLE)
    kind, types = "sensor_msgs/msg/JointState", store.types
    with rosbag2.Writer(tmp_path / "bag", version=8) as writer:
        link = writer.add_connection("/joint_states", kind, typestore=store)
        for k, rows in enumerate(LOG.values.reshape(-1, 2, 3, 1)):
            stamp = types["builtin_interfaces/msg/Time"](*divmod(k * 2 * 10**8, 10**9))
            for name, row in zip(LOG.devices, rows, strict=True):
                message = types[kind](types["std_msgs/msg/Header"](stamp, ""), [name], *row)
                writer.write(
                    link, k * 2 * 10**8 + int(name[-1]), store.serialize_cdr(message, kind)
                )
    fields = ("position", "velocity", "effort")
    names = (f"/joint_states.{field}[{name}]" for name in LOG.devices for field in fields)
    assert_reads_back(LOG, file=tmp_path / "bag", columns=dict(zip(COLUMNS, names, strict=True)))
    assert notes(logging.WARNING) == []
