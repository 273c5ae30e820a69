"""Telling a file's format, and handing it to that format's reader."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

from hybridest.errors import require
from hybridest_nodes.message import Message
from hybridest_nodes.recordings.json_lines import json_messages
from hybridest_nodes.recordings.mcap import MCAP_MAGIC, mcap_encodings, mcap_messages, mcap_profile
from hybridest_nodes.tables.formats.ardupilot import is_ardupilot, read_ardupilot
from hybridest_nodes.tables.formats.arrays import read_numpy
from hybridest_nodes.tables.formats.bags import bag_messages
from hybridest_nodes.tables.formats.damage import damaged
from hybridest_nodes.tables.formats.hdf5 import read_hdf5
from hybridest_nodes.tables.formats.hdf5_files import is_hdf5
from hybridest_nodes.tables.formats.matlab import read_matlab
from hybridest_nodes.tables.formats.messages import as_table, on_topics
from hybridest_nodes.tables.formats.parquet import read_parquet
from hybridest_nodes.tables.formats.tdms import TDMS_MAGIC, read_tdms
from hybridest_nodes.tables.formats.text import read_text
from hybridest_nodes.tables.formats.text_file import TextFile
from hybridest_nodes.tables.formats.ulog import ULOG_MAGIC, read_ulog
from hybridest_nodes.tables.formats.workbook import read_workbook
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.raw import RawTable
from hybridest_nodes.topics import JOURNAL

MESSAGE_FORMATS = ("ROS bag", "MCAP", "JSON Lines")
_MAGIC = {b"#ROSBAG": "ROS bag", b"SQLite format": "ROS bag", b"PAR1": "Parquet"}
_MAGIC |= {b"\x93NUMPY": "NumPy", b"MATLAB": "MATLAB", MCAP_MAGIC: "MCAP"}
_MAGIC |= {ULOG_MAGIC: "ULog", TDMS_MAGIC: "TDMS"}
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "old .xls workbooks are not read. Save it as .xlsx.",
    rb"TDSh": "it is a TDMS file's index, which has no data. Give the .tdms file itself.",
    rb"CDF[\x01\x02\x05]": "classic netCDF is not read. Convert it with nccopy -k netCDF-4.",
    rb"\x0e\x03\x13\x01": "HDF4 is not read. Convert it with h4toh5.",
    # Microseconds since 1970, then the start of a MAVLink packet.
    rb"\x00[\x04-\x08].{6}[\xfd\xfe]": "MAVLink telemetry (.tlog) is not read. Use the vehicle's "
    "own .bin or .ulg log, or export one message with mavlogdump.py --format csv --types NAME.",
}


def _holds_ros(mcap: Path) -> bool:
    if mcap_profile(mcap).startswith("ros"):
        return True
    encodings = mcap_encodings(mcap)
    return "json" not in encodings and not encodings.isdisjoint(("cdr", "ros1"))


def format_of(path: Path, options: ReadOptions) -> str:
    """By content, since names mislead."""
    if path.is_dir() or path.name == "metadata.yaml":
        require(
            path.is_file() or (path / "metadata.yaml").exists(),
            "it is a folder, and not a ROS 2 bag",
        )
        return "ROS bag"
    require(
        path.is_file() or not path.exists(),
        "it is not a regular file. Save the stream to one first.",
    )
    with path.open("rb") as file:
        start = file.read(1024)
    for pattern, refusal in _REFUSED.items():
        require(not re.match(pattern, start, re.DOTALL), refusal)
    if start.startswith(b"PK\x03\x04"):
        with damaged("an archive"), zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        is_numpy = all(name.endswith(".npy") for name in names)
        require(
            is_numpy or "xl/workbook.xml" in names,
            "it is an archive. Unpack it, or save the table as CSV.",
        )
        return "NumPy" if is_numpy else "workbook"
    for magic, kind in _MAGIC.items():
        if start.startswith(magic):
            return "ROS bag" if kind == "MCAP" and _holds_ros(path) else kind
    if is_hdf5(path):
        return "HDF5"
    if is_ardupilot(start):
        return "ArduPilot"
    return (
        "JSON Lines" if TextFile(path, options.encoding).head.lstrip().startswith("{") else "text"
    )


def read_recording(
    path: Path, kind: str, options: ReadOptions, notes: dict[str, None]
) -> Iterator[tuple[str, Message]]:
    """All of it, with the nodes' journals."""
    if kind == "MCAP":
        return mcap_messages(path, notes)
    return json_messages(TextFile(path, options.encoding).lines(), notes)


def read_messages(
    path: Path, kind: str, options: ReadOptions, notes: dict[str, None]
) -> Iterator[tuple[str, Message]]:
    if kind == "ROS bag":
        return bag_messages(path, options.topic, notes)
    recorded = read_recording(path, kind, options, notes)
    return on_topics((one for one in recorded if not one[0].startswith(JOURNAL)), options.topic)


def open_table(path: Path, options: ReadOptions) -> RawTable:
    kind, notes = format_of(path, options), dict[str, None]()
    if kind in MESSAGE_FORMATS:
        return as_table(read_messages(path, kind, options, notes), kind, notes)
    if kind == "workbook":
        return read_workbook(path, options)
    if kind == "text":
        return read_text(TextFile(path, options.encoding), options)
    if kind == "Parquet":
        return read_parquet(path)
    if kind in ("ULog", "ArduPilot"):
        return (read_ulog if kind == "ULog" else read_ardupilot)(path, options.topic)
    readers = {"NumPy": read_numpy, "MATLAB": read_matlab, "HDF5": read_hdf5, "TDMS": read_tdms}
    return readers[kind](path, options)
