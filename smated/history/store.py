"""The history's file. Each use opens it anew, so that nothing is cached and a replaced file is noticed."""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import fields
from operator import attrgetter
from pathlib import Path

from smated.errors import UserError
from smated.history.events import Event
from smated.history.spans import LONGEST_SECONDS, Span

FILE_NAME = "history.sqlite"
VERSION = 1  # of the format, in SQLite's user_version
_BUSY_SECONDS = 5.0  # that a reader and the writer wait for each other
_CACHE_KIB = 256
_PRUNED_SHARE = 0.1

_SCHEMA = f"""
BEGIN;
CREATE TABLE events (id INTEGER PRIMARY KEY, time REAL NOT NULL, site TEXT NOT NULL, fields TEXT NOT NULL);
CREATE TABLE spans (
    start REAL, site TEXT, path TEXT, state TEXT, end REAL, seconds REAL,
    count INTEGER, costly INTEGER, bytes INTEGER, repaired INTEGER, lost INTEGER,
    PRIMARY KEY (start, site, path, state)
) WITHOUT ROWID;
PRAGMA user_version = {VERSION};
COMMIT;
"""
_SPAN_FIELDS = [field.name for field in fields(Span)]
_OLDEST_FIRST = {"events": "id", "spans": "start"}


class Corrupt(Exception):
    """The file is damaged, or is no history at all."""


def check(file: Path) -> None:
    with _writing(file) as database:
        (finding,) = database.execute("PRAGMA quick_check(1)").fetchone()
        if finding != "ok":
            raise Corrupt("it fails SQLite's check")


def write(file: Path, events: Iterable[Event], spans: Iterable[Span], max_bytes: int) -> None:
    """In one transaction. A span replaces its own earlier self."""
    with _writing(file) as database, database:
        database.executemany(
            "INSERT INTO events (time, site, fields) VALUES (?, ?, ?)",
            ((each.time, each.site or "", json.dumps(each.fields())) for each in events),
        )
        places = ", ".join("?" * len(_SPAN_FIELDS))
        database.executemany(f"REPLACE INTO spans VALUES ({places})", map(attrgetter(*_SPAN_FIELDS), spans))
        while _bytes_used(database) > max_bytes and _prune(database):
            pass


def _bytes_used(database: sqlite3.Connection) -> int:
    pages, free, size = (_pragma(database, name) for name in ("page_count", "freelist_count", "page_size"))
    return (pages - free) * size


def _prune(database: sqlite3.Connection) -> int:
    """Delete the oldest tenth of each table. Their pages are used again, so the file stops growing."""
    deleted = 0
    for table, age in _OLDEST_FIRST.items():
        (count,) = database.execute(f"SELECT count(*) FROM {table}").fetchone()
        newest_to_go = f"SELECT {age} FROM {table} ORDER BY {age} LIMIT 1 OFFSET {int(count * _PRUNED_SHARE)}"
        deleted += database.execute(f"DELETE FROM {table} WHERE {age} <= ({newest_to_go})").rowcount
    return deleted


def last_time(file: Path) -> float:
    """About when it was last written, or 0."""
    with _writing(file) as database:
        row = database.execute("SELECT end FROM spans ORDER BY start DESC LIMIT 1").fetchone()
        return float(row[0]) if row else 0.0


def read_device(file: Path) -> str:
    """Of the daemon that wrote last."""
    with _reading(file) as database:
        row = database.execute("SELECT fields FROM events ORDER BY id DESC LIMIT 1").fetchone()
        return str(json.loads(row[0]).get("device", "")) if row else ""


def read_events(file: Path, since: float, site: str | None, after: int = 0) -> dict[int, Event]:
    """By their numbers, which serve as `after`. A site's events come with those of the daemon as a whole."""
    query = """
        SELECT id, fields FROM events
        WHERE id > :after * (:after <= (SELECT max(id) FROM events))  -- or else the file is a new one
        AND time >= :since AND (:site IS NULL OR site IN (:site, '')) ORDER BY id
    """
    with _reading(file) as database:
        rows = database.execute(query, {"after": after, "since": since, "site": site}).fetchall()
        return {number: Event(**json.loads(text)) for number, text in rows}


def read_spans(file: Path, since: float, site: str | None) -> list[Span]:
    query = """
        SELECT * FROM spans WHERE start > :earliest AND end >= :since AND (:site IS NULL OR site = :site)
        ORDER BY start
    """
    with _reading(file) as database:
        bounds = {"earliest": since - LONGEST_SECONDS, "since": since, "site": site}
        return [Span(*row) for row in database.execute(query, bounds).fetchall()]


@contextmanager
def _writing(file: Path) -> Iterator[sqlite3.Connection]:
    with _opened(file, "rwc") as database:
        if not _has_tables(database, file):
            database.executescript(_SCHEMA)
        # No write-ahead log: that maps a file into memory, where a failing disk would kill the daemon.
        # A journal that stays in place spares the flash the making and deleting of a file for each write.
        database.execute("PRAGMA journal_mode = PERSIST")
        database.execute(f"PRAGMA journal_size_limit = {_CACHE_KIB * 1024}")
        yield database


@contextmanager
def _reading(file: Path) -> Iterator[sqlite3.Connection]:
    """It opens for writing where it may, since a crash can leave a transaction to be rolled back."""
    try:
        file.open("rb").close()  # for a plainer error than SQLite's
        with _opened(file, "rw") as database:
            if not _has_tables(database, file):
                raise FileNotFoundError
            yield database
    except (FileNotFoundError, NotADirectoryError):
        raise NoHistory(f"there is no history in {file.parent}; if a daemon runs, its log says why") from None
    except PermissionError:
        raise UserError(f"{file} is only for root and the daemon's own user; use sudo") from None
    except (Corrupt, ValueError, TypeError) as error:
        raise UserError(f"{file} is corrupt: {error}; a daemon that finds it so sets it aside") from None
    except (OSError, sqlite3.Error) as error:
        raise UserError(f"cannot read {file}: {error}") from None


class NoHistory(UserError):
    """Nothing has been recorded yet."""


@contextmanager
def _opened(file: Path, mode: str) -> Iterator[sqlite3.Connection]:
    address = f"{file.absolute().as_uri()}?mode={mode}"
    try:
        with closing(sqlite3.connect(address, timeout=_BUSY_SECONDS, uri=True)) as database:
            database.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")
            yield database
    except sqlite3.DatabaseError as error:
        # The plain error is what a missing table or column gives.
        damaged = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
        if getattr(error, "sqlite_errorcode", 0) & 0xFF in damaged:
            raise Corrupt(str(error)) from None
        raise


def _has_tables(database: sqlite3.Connection, file: Path) -> bool:
    version = _pragma(database, "user_version")
    if version > VERSION:
        raise UserError(f"{file} has format {version}, which is of a newer smated; upgrade, or move it away")
    return version == VERSION


def _pragma(database: sqlite3.Connection, name: str) -> int:
    return int(database.execute(f"PRAGMA {name}").fetchone()[0])
