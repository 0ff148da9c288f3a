"""One SQLite file of a bag."""

import shlex
import sqlite3
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from d3lmpc.files.bags.topic import Stored, Topic


class SqliteFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        with self._opened() as database:
            definitions = {}
            # Bags from before ROS 2 Iron have no such table.
            if database.execute("PRAGMA table_info(message_definitions)").fetchall():
                columns = "topic_type, encoding, encoded_message_definition"
                rows = database.execute(f"SELECT {columns} FROM message_definitions")
                definitions = {kind: (encoding, text) for kind, encoding, text in rows}
            counts = dict(database.execute("SELECT topic_id, count(*) FROM messages GROUP BY 1"))
            self._topics = {
                key: Topic(name, kind, *definitions.get(kind, ("", "")), counts.get(key, 0))
                for key, name, kind in database.execute("SELECT id, name, type FROM topics")
            }
        self.topics = list(self._topics.values())

    def messages(self, names: Collection[str]) -> Iterator[Stored]:
        keys = ",".join(str(int(key)) for key, own in self._topics.items() if own.name in names)
        rows = f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({keys})"
        with self._opened() as database:
            for key, nanoseconds, content in database.execute(f"{rows} ORDER BY timestamp"):
                yield Stored(self._topics[key], nanoseconds, content)

    @contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        # After a crash the last messages are in the write-ahead log, which `immutable` skips.
        mode = "mode=ro" if Path(f"{self._path}-wal").exists() else "immutable=1"
        address = f"{self._path.absolute().as_uri()}?{mode}"
        try:
            with closing(sqlite3.connect(address, uri=True)) as database:
                yield database
        except sqlite3.DatabaseError as error:
            cure = f"sqlite3 {shlex.quote(str(self._path))} .recover | sqlite3 recovered.db3"
            raise ValueError(f"{error}; if it was cut short, try\n  {cure}") from None
