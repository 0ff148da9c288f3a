import numpy as np
import pytest
from pymodbus.client import ModbusTcpClient

from d3lmpc_node.hardware.modbus.registers import DeviceError, Place, Register, blocks


def held(*words):
    return {Place(1, "holding", address): word for address, word in enumerate(words)}


@pytest.mark.parametrize("order", ["big", "little"])
@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("int16", -1234),
        ("uint16", 54321),
        ("int32", -70000),
        ("uint32", 3_000_000_001),
        ("int64", -(2**40)),
        ("uint64", 2**40 + 1),
        ("float32", -49.875),
        ("float64", -0.1),
    ],
)
def test_words_agree_with_those_of_pymodbus(kind, value, order):
    words = ModbusTcpClient.convert_to_registers(
        value, ModbusTcpClient.DATATYPE[kind.upper()], order
    )
    register = Register(0, type=kind, word_order=order)
    assert register.encode(value, {}) == (words, value, True)
    assert register.decode(held(*words)) == value


def test_value_is_raw_times_scale_and_scale_factor_plus_offset():
    register = Register(0, type="uint16", scale=2, scale_factor=1, offset=-50)
    assert register.decode(held(2490, 0xFFFE)) == pytest.approx(-0.2)
    assert register.encode(-0.2, held(0, 0xFFFE))[0] == [2490]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"type": "int16"}, [0x8000]),
        ({"type": "uint16"}, [0xFFFF]),
        ({"type": "int32"}, [0x8000, 0]),
        ({"type": "int32", "word_order": "little"}, [0, 0x8000]),
        ({"type": "uint32"}, [0xFFFF, 0xFFFF]),
        ({"type": "float32"}, [0x7FC0, 0]),
        ({"type": "float32", "not_implemented": [-1]}, [0xBF80, 0]),
        ({"not_implemented": [-1]}, [0xFFFF]),
        ({"not_implemented": [0xFFFF]}, [0xFFFF]),
        ({"scale_factor": 1}, [5, 0x8000]),
    ],
)
def test_sentinel_is_no_measurement(keys, words):
    with pytest.raises(DeviceError, match="not implemented"):
        Register(0, **keys).decode(held(*words))


def test_empty_list_of_sentinels_frees_the_whole_range():
    assert Register(0, type="uint16", not_implemented=[]).decode(held(0xFFFF)) == 65535


def test_absurd_scale_factor_is_refused():
    with pytest.raises(DeviceError, match="register 1 does not hold a scale factor"):
        Register(0, scale_factor=1).encode(1.0, held(0, 5000))


@pytest.mark.parametrize(
    ("keys", "value", "nearest"),
    [
        ({"type": "int16"}, 40000, 32767),
        ({"type": "int16"}, -40000, -32767),
        ({"type": "uint16"}, -1, 0),
        ({"type": "uint16"}, 65536, 65534),
        ({"type": "int32", "scale": -1e-90}, 1e300, 2147483647e-90),
        ({"type": "uint32"}, 2.0**32, 2**32 - 2),
        ({"type": "float32"}, -1e39, -float(np.finfo(np.float32).max)),
    ],
)
def test_value_that_does_not_fit_saturates_and_never_wraps(keys, value, nearest):
    register = Register(0, **keys)
    words, written, fits = register.encode(value, {})
    assert not fits
    assert register.decode(held(*words)) == written == pytest.approx(nearest, rel=1e-12, abs=0)


@pytest.mark.parametrize(("value", "count"), [(0.37, 3), (0.26, 3), (0.24, 2), (-0.3, 0xFFFD)])
def test_rounding_stays_within_the_limits(value, count):
    assert Register(0, scale=0.1).encode(value, {}, -0.3, 0.37)[0] == [count]


def test_reads_join_adjacent_words_and_split_no_value():
    registers = [Register(2 * k, type="int32") for k in range(70)]
    registers += [Register(1), Register(141), Register(140, table="input"), Register(140, unit=2)]
    runs = [(*run[0], len(run)) for run in blocks(register.places for register in registers)]
    assert runs == [
        (1, "holding", 0, 124),
        (1, "holding", 124, 16),
        (1, "holding", 141, 1),
        (1, "input", 140, 1),
        (2, "holding", 140, 1),
    ]
