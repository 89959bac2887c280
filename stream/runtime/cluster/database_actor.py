"""A worker's database, held by an actor on the coordinator's node to outlive the worker's machine."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import ray

from replay.errors import InputError
from stream.sinks.store.archive import Archive
from stream.sinks.store.database import Database
from stream.sinks.store.schema import NIGHT_TABLES, connect, night_key

# The database actors of a coordinator that was killed take a moment to follow it.
LOCK_WAIT_S = 60.0


class Replaced(RuntimeError):
    """A newer start of the same worker has taken over."""


class DatabaseActor:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._database: Database | None = None
        self._newest_start = 0

    def call(self, start: int, method: str, *arguments: Any) -> Any:
        """A method of the database. A worker that was given up for dead may write no more."""
        if start < self._newest_start:
            raise Replaced("this worker has been replaced")
        self._newest_start = start
        self._database = self._database or Database(self._folder, LOCK_WAIT_S)
        return getattr(self._database, method)(*arguments)

    @ray.method(concurrency_group="readers")
    def archive(self, method: str, sql: str, parameters: Sequence[Any]) -> Any:
        return getattr(Archive(self._folder), method)(sql, parameters)


def start_database(folder: Path) -> Any:
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    return ray.remote(
        num_cpus=0,
        max_restarts=-1,
        max_task_retries=-1,
        concurrency_groups={"readers": 2},
        scheduling_strategy=NodeAffinitySchedulingStrategy(
            ray.get_runtime_context().get_node_id(), soft=False
        ),
    )(DatabaseActor).remote(folder)


def _answer(call: Any) -> Any:
    try:
        return call.future().result()
    except ray.exceptions.RayTaskError as error:
        raise error.cause from None
    except ray.exceptions.RayError as error:
        raise OSError("the node that keeps the state does not answer") from error


class RemoteDatabase:
    """Stands in for a `Database`. A whole group commit is one actor call."""

    folder = "the coordinator's state folder"

    def __init__(self, database_actor: Any, start: int) -> None:
        self._database_actor = database_actor
        self._start = start

    def __getattr__(self, method: str) -> Any:
        return partial(self._call, method)

    def _call(self, method: str, *arguments: Any) -> Any:
        return _answer(self._database_actor.call.remote(self._start, method, *arguments))

    def close(self) -> None:
        """The database actor stays open for the worker's next start."""


class RemoteArchive(Archive):
    def __init__(self, database_actor: Any) -> None:
        super().__init__(RemoteDatabase.folder)
        self._database_actor = database_actor

    def query(self, sql: str, parameters: Sequence[Any] = ()) -> list[Any]:
        return list(self._ask("query", sql, parameters))

    def change(self, sql: str, parameters: Sequence[Any] = ()) -> tuple[int, int]:
        changed, row = self._ask("change", sql, parameters)
        return changed, row

    def _ask(self, method: str, sql: str, parameters: Sequence[Any]) -> Any:
        try:
            return _answer(self._database_actor.archive.remote(method, sql, parameters))
        except OSError as error:
            raise InputError(f"{error}. Try again shortly.") from error

    @contextmanager
    def local_folder(self, bed: str, night: str) -> Iterator[Path]:
        """A temporary copy of the night."""
        with tempfile.TemporaryDirectory(prefix="apneastream-") as folder:
            with closing(connect(Path(folder), "create")) as db, db:
                db.execute("BEGIN")
                for table, column in (("nights", "key"), *((table, "night") for table in NIGHT_TABLES)):
                    if rows := self.query(
                        f"SELECT * FROM {table} WHERE {column} = ?", (night_key(bed, night),)
                    ):
                        db.executemany(f"INSERT INTO {table} VALUES ({','.join('?' * len(rows[0]))})", rows)
            yield Path(folder)
