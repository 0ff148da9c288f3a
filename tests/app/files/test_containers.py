"""Workbooks, MAT-files, Parquet and compressed text."""

import bz2
import gzip
import io
import logging
import struct
import sys
import tracemalloc
import zipfile
import zlib
from dataclasses import replace
from datetime import timedelta

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import zstandard
from benchmarks.exports import (
    CONTAINERS,
    TIMES,
    as_text,
    export,
    file_per_device,
    wide,
    write_workbook,
)
from scipy.io import savemat

from d3lmpc.files.compressed import unpacked
from d3lmpc.files.tables.table import MOST_BYTES
from d3lmpc_core.errors import InputError
from support.tanks_log import assert_reads_back, read_back, tanks

LOG = tanks()
ROWS = wide(LOG)["log"]
SECONDS = LOG.period * np.arange(len(LOG.values))
MEGABYTE = bytes(2**20)


@pytest.mark.parametrize("container", CONTAINERS)
def test_each_container_is_known_by_its_content(tmp_path, notes, container):
    (file,) = export(tmp_path, LOG, "wide", container)["file"]
    assert_reads_back(LOG, file=file.rename(tmp_path / "export.dat"))
    assert notes() == []


def test_zstd_text(tmp_path):
    (tmp_path / "log.csv.zst").write_bytes(zstandard.compress(as_text(ROWS)))
    assert_reads_back(LOG, file=tmp_path / "log.csv.zst")


@pytest.mark.parametrize("container", [own for own in CONTAINERS if own not in (".csv", ".txt")])
def test_a_file_that_is_cut_short_is_refused(tmp_path, container):
    (file,) = export(tmp_path, LOG, "wide", container)["file"]
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    with pytest.raises(InputError, match=r"cannot unpack|is damaged"):
        read_back(LOG, file=file)


@pytest.mark.parametrize(("container", "module"), [(".xlsx", "openpyxl"), (".parquet", "pyarrow")])
def test_without_its_library_the_message_says_what_to_install(
    tmp_path, monkeypatch, container, module
):
    keys = export(tmp_path, LOG, "wide", container)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"needs {module}: pip install"):
        read_back(LOG, **keys)


def test_sheets_are_like_files_and_those_without_signals_are_passed_over(tmp_path, notes):
    log = replace(LOG, time=lambda seconds: timedelta(seconds=seconds))
    summary = [["", "level_tank1"], ["mean", 13.2], ["greatest", 14.1]]
    sheets = {"Notes": [["Rig 3"]], "Summary": summary, **file_per_device(log)}
    sheets["tank1"] = [["Exported from the rig"], [], *sheets["tank1"]]
    write_workbook(tmp_path / "log.xlsx", sheets)
    assert_reads_back(LOG, file=tmp_path / "log.xlsx")
    assert notes(logging.WARNING) == []


def test_a_formula_gives_its_saved_value_and_is_never_run(tmp_path):
    book = openpyxl.Workbook()
    for k, row in enumerate(ROWS):
        book.active.append([*row[:-1], "=1+1" if k else row[-1]])
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(InputError, match=r"\(s1.u0\) has no values; formulas are not run"):
        read_back(LOG, file=tmp_path / "log.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "log.xlsx") as source,
        zipfile.ZipFile(tmp_path / "log.xlsm", "w") as target,
    ):
        for name in source.namelist():
            content = source.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            for value in LOG.values[:, -1]:
                content = content.replace(b"</f><v></v>", b"</f><v>%g</v>" % value, 1)
            target.writestr(name, content)
        target.writestr("xl/vbaProject.bin", b"not a macro that could run")
    assert_reads_back(LOG, file=tmp_path / "log.xlsm")


def test_a_bad_cell_of_a_workbook_is_named_by_sheet_and_row(tmp_path):
    sheets = file_per_device(LOG)
    sheets["tank2"][6][2] = "oops"
    write_workbook(tmp_path / "log.xlsx", sheets)
    with pytest.raises(InputError, match=r"log.xlsx, sheet tank2, row 7, .*'oops' is not a number"):
        read_back(LOG, file=tmp_path / "log.xlsx")


def test_an_old_workbook_is_refused_by_its_cure(tmp_path):
    (tmp_path / "log.xls").write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600))
    with pytest.raises(InputError, match=r"save it as \.xlsx or CSV"):
        read_back(LOG, file=tmp_path / "log.xls")


BY_NUMBER = dict(zip(LOG.columns, ["x_1", "x_2", "u_1", "x_3", "x_4", "u_2"], strict=True))
MATRICES = {"t": SECONDS, "x": LOG.values[:, [0, 1, 3, 4]], "u": LOG.values[:, [2, 5]]}


def test_matrices_of_matlab_lie_either_way_and_the_last_input_may_lack(tmp_path):
    content = MATRICES | {"u": MATRICES["u"][:-1].T, "gain": np.eye(3), "about": "a rig", "n": 2}
    savemat(tmp_path / "log.mat", content)
    values = LOG.values.copy()
    values[-1, [2, 5]] = np.nan
    assert_reads_back(replace(LOG, values=values), file=tmp_path / "log.mat", columns=BY_NUMBER)


def test_structs_with_times_of_their_own_are_joined(tmp_path):
    structs = {
        name: {"time": SECONDS + 0.1 * k, "signals": {"values": LOG.values[:, k], "label": ""}}
        for k, name in enumerate(LOG.names)
    }
    savemat(tmp_path / "log.mat", structs)
    assert_reads_back(LOG, file=tmp_path / "log.mat")


def write_hdf5(path, fill):
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def test_a_mat_file_of_version_7_3(tmp_path):
    def fill(file):
        for name, own in MATRICES.items():
            file[f"out/{name}"] = np.atleast_2d(own.T)

    assert_reads_back(LOG, file=write_hdf5(tmp_path / "log.mat", fill), columns=BY_NUMBER)


def test_a_mat_file_without_vectors_names_the_cure(tmp_path):
    savemat(tmp_path / "log.mat", {"about": "a rig"})
    with pytest.raises(InputError, match="writetimetable"):
        read_back(LOG, file=tmp_path / "log.mat")


def test_parquet_of_pandas_with_its_index_and_further_types(tmp_path):
    index = pd.DatetimeIndex([TIMES["typed"](own) for own in SECONDS], tz="Europe/Berlin")
    frame = pd.DataFrame(LOG.values, index, LOG.names).astype({"pump_tank1": "Int64"})
    frame.assign(lists=[[1, 2]] * len(frame)).to_parquet(tmp_path / "log.parquet")
    assert_reads_back(LOG, file=tmp_path / "log.parquet")


def streams(compress):
    return lambda path: path.write_bytes(compress(MEGABYTE) * (MOST_BYTES // 2**20 + 1))


def workbook_bomb(path):
    write_workbook(path, {"log": ROWS})
    with (
        zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/worksheets/sheet2.xml", "w") as member,
    ):
        for _ in range(MOST_BYTES // 2**20 + 1):
            member.write(MEGABYTE)


def mat_bomb(path):
    savemat(path, MATRICES)
    packed = zlib.compress(MEGABYTE)
    with path.open("ab") as stream:
        stream.write((struct.pack("<II", 15, len(packed)) + packed) * (MOST_BYTES // 2**20 + 1))


BOMBS = {
    "gzip": streams(gzip.compress),
    "bzip2": streams(bz2.compress),
    "zstd": streams(zstandard.compress),
    "workbook": workbook_bomb,
    "mat": mat_bomb,
    "hdf5": lambda path: write_hdf5(
        path, lambda f: f.create_dataset("x", (1, 10**9), "f8", chunks=True)
    ),
}


@pytest.mark.parametrize("bomb", BOMBS)
def test_what_unpacks_past_the_limit_is_refused_without_being_held(tmp_path, bomb):
    BOMBS[bomb](tmp_path / "log")
    tracemalloc.start()
    with pytest.raises(InputError, match="unpacks to over 536,870,912 bytes"):
        read_back(LOG, file=tmp_path / "log")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < MOST_BYTES / 20


def test_a_sheet_with_one_far_cell_is_not_filled_up_to_it(tmp_path):
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    book.active["XFD1048576"] = "stray"
    book.save(tmp_path / "log.xlsx")
    assert_reads_back(LOG, file=tmp_path / "log.xlsx")


def test_a_mat_file_of_version_4(tmp_path):
    savemat(tmp_path / "log.mat", MATRICES, format="4")
    assert_reads_back(LOG, file=tmp_path / "log.mat", columns=BY_NUMBER)


@pytest.mark.parametrize("size", [2**23, 2**23 + 1, 2**24])
def test_a_compressed_file_of_any_size_comes_out_whole(size):
    content = np.random.default_rng(0).bytes(size)
    assert unpacked(io.BytesIO(zstandard.compress(content)), "it", MOST_BYTES) == content
