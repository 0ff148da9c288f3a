import numpy as np
import pytest

from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.saved_data import SavedData
from support.plants import recordings_of, swing

CHAIN = swing(4)


@pytest.fixture
def saved(tmp_path):
    store = SavedData(tmp_path, CHAIN.network, 0.2)
    store.save("s0", recordings_of(CHAIN)["s0"])
    return store


def test_saved_signals_come_back_bit_for_bit(saved, tmp_path):
    loaded, original = saved.load("s0"), recordings_of(CHAIN)["s0"]
    for key in ("steps", "measured", "inputs"):
        assert np.array_equal(getattr(loaded, key), getattr(original, key))
    assert [path.name for path in tmp_path.iterdir()] == ["s0.npz"]


def test_data_of_another_period_or_graph_are_refused(saved, tmp_path):
    with pytest.raises(DataError, match=r"saved for period 0\.2, not 0\.1"):
        SavedData(tmp_path, CHAIN.network, 0.1).load("s0")
    with pytest.raises(DataError, match="saved for another graph"):
        SavedData(tmp_path, swing(4, "ring").network, 0.2).load("s0")


def test_a_newer_format_is_refused(saved):
    np.savez(saved.path("s0"), format=2)
    with pytest.raises(DataError, match="format 2"):
        saved.load("s0")


@pytest.mark.parametrize("kept", [0, 10, 2000])
def test_a_file_cut_short_is_refused(saved, kept):
    saved.path("s0").write_bytes(saved.path("s0").read_bytes()[:kept])
    with pytest.raises(DataError, match=r"s0\.npz is not readable"):
        saved.load("s0")
