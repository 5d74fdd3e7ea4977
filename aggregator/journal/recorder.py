"""The journal behind a queue and a thread, so that no disk ever holds up dispatch."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple
from pathlib import Path
from typing import NamedTuple, TypeVar

import structlog

from aggregator.journal.database import Journal, averaged
from aggregator.journal.rows import Checkpoint, Entry, Request, Row, Sample
from aggregator.journal.salvage import salvage, set_aside
from aggregator.journal.schema import DamagedError, DiskError, ForeignError
from aggregator.journal.writer import Writer
from aggregator.orders import Alarm
from aggregator.schedule.blocks import Block
from dcn.errors import DcnError

T = TypeVar("T")

FLUSH_S = 2.0
"""Totals go to the system this often, and to the disk when it sees fit. Commands go at once."""
FOLD_S = 600.0
FOLD_BYTES = 1 << 19
"""Every reader goes through the whole tail, so it is folded sooner if it grows past this."""
WRITE_WAIT_S = 2.0
LOOKUP_WAIT_S = 2.0
MAX_REPAIRS = 3
"""In one run. A card that damages each new file would otherwise fill up with them."""
QUEUED_ROWS = 10_000
"""Of each kind, while the disk takes nothing. Past that the oldest are lost."""


class Saved(NamedTuple):
    """What an earlier run left to carry on with."""

    checkpoint: Checkpoint | None
    blocks: list[Block]


class Recorder:
    def __init__(self, path: Path, retention_days: float) -> None:
        self.path = path
        self.retention_days = retention_days
        self.error: str | None = None
        """Why the last write failed, until one succeeds."""
        self.kept: Path | None = None
        """Where a file that this run found damaged has gone."""
        self.on_open: list[Callable[[Saved], None]] = []
        """Called when the journal opens, which may be late, and again after each repair."""
        self._writer: Writer | None = None
        self._thread = ThreadPoolExecutor(1, "journal")
        self._readers = asyncio.Semaphore(2)
        # Rows stay here until they are on disk. Only the newest checkpoint matters.
        self._queues: dict[type[Row], deque[Row]] = {
            kind: deque(maxlen=1 if kind is Checkpoint else QUEUED_ROWS)
            for kind in (Entry, Request, Sample, Block, Checkpoint)
        }
        self._urgent = asyncio.Event()
        self._flushed: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._fold_at = 0.0
        self._repairs = 0
        self._damaged = self._stalled = self._closing = False
        self._log = structlog.get_logger()

    def add(self, row: Row) -> None:
        self._queues[type(row)].append(row)
        if not isinstance(row, Sample):
            self._urgent.set()

    def _waiting(self, kind: type[T]) -> list[T]:
        return [row for queue in self._queues.values() for row in queue if isinstance(row, kind)]

    def alarm(self) -> Alarm | None:
        if self.error:
            message = f"The journal cannot be written; dispatch goes on. {self.error}"
        elif self.kept:
            message = (
                "The journal was damaged, and goes on with what could be read; see the schedule. "
                f"The damaged file is kept as {self.kept}; move it away to end this alarm."
            )
        else:
            return None
        return Alarm("journal", "warning", message)

    async def written(self) -> bool:
        """Wait, briefly, until all that was added is on disk. False if it is not."""
        self._urgent.set()
        flushed = self._flushed
        if not self._stalled:
            await asyncio.wait([flushed], timeout=WRITE_WAIT_S)
            if not flushed.done():
                self._stalled = True
                self._failed(f"{self.path}: the disk does not answer")
        return flushed.done() and flushed.result()

    def refuse_foreign(self) -> None:
        """A database that is not ours is a wrong setting. Any other trouble is only an alarm."""
        try:
            if self.path.is_file() and self.path.stat().st_size:
                Journal(self.path).close()
        except ForeignError:
            raise
        except (DcnError, OSError):
            pass

    async def run(self) -> None:
        """Write until `close`, and once more then."""
        checking = None
        last = False
        while not last:
            last = self._closing
            await self._flush()
            if self._writer and not last:
                checking = checking or asyncio.create_task(self._check())
                await self._attempt(self._tidy)
            if not self._closing:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._urgent.wait(), FLUSH_S)
        if checking:
            await checking
        if writer := self._writer:
            await self._attempt(writer.finish)
        await self._attempt(self._shut)
        self._thread.shutdown(wait=False)

    def close(self) -> None:
        self._closing = True
        self._urgent.set()

    async def _flush(self) -> None:
        if self._writer is None or self._damaged:
            found: list[Saved] = []
            if await self._attempt(lambda: found.append(self._open())):
                for take in self.on_open:
                    take(found[0])
        self._urgent.clear()
        flushed, self._flushed = self._flushed, asyncio.get_running_loop().create_future()
        rows = [row for queue in self._queues.values() for row in queue]
        sync = not all(isinstance(row, Sample) for row in rows)
        writer = self._writer
        done = writer is not None
        if writer and rows:
            done = await self._attempt(lambda: writer.append(rows, sync=sync))
        if done:
            self._forget(rows)
            if self.error:
                self._log.info("the journal is being written again")
            self.error = None
        self._stalled = False
        flushed.set_result(done)

    def _forget(self, written: list[Row]) -> None:
        """Some of the rows may have been pushed out already, while the write ran."""
        identities = {id(row) for row in written}
        for queue in self._queues.values():
            while queue and id(queue[0]) in identities:
                queue.popleft()

    async def _attempt(self, work: Callable[[], object]) -> bool:
        try:
            await asyncio.get_running_loop().run_in_executor(self._thread, work)
        except DcnError as error:
            self._damaged |= isinstance(error, DamagedError)
            self._failed(str(error))
            return False
        except (TypeError, ValueError) as error:
            # SQLite checks its pages, and not the values in them.
            self._damaged = True
            self._failed(f"{self.path}: {error}")
            return False
        return True

    def _failed(self, reason: str) -> None:
        if self.error is None:
            self._log.error("cannot write the journal; dispatch goes on", reason=reason)
        self.error = reason

    # What follows, down to `_shut`, runs in the journal's thread.

    def _open(self) -> Saved:
        self._shut()
        if not self._damaged:
            with contextlib.suppress(DamagedError):
                return self._open_sound()
        self._damaged = False
        self._shut()
        if self._repairs == MAX_REPAIRS:
            raise DiskError(f"{self.path} is damaged again after {MAX_REPAIRS} repairs")
        self.kept = set_aside(self.path)
        self._repairs += 1
        salvage(self.kept, self.path)
        return self._open_sound()

    def _open_sound(self) -> Saved:
        with contextlib.ExitStack() as undo:
            writer = undo.enter_context(contextlib.closing(Writer(self.path)))
            with Journal(self.path) as journal:
                saved = Saved(journal.checkpoint(), journal.blocks())
            undo.pop_all()
        self._writer, self.kept = writer, writer.kept or self.kept
        return saved

    def _tidy(self) -> None:
        if self.kept and not self.kept.exists():
            self.kept = None
        writer = self._writer
        if writer and (time.monotonic() >= self._fold_at or writer.unfolded_bytes > FOLD_BYTES):
            self._fold_at = time.monotonic() + FOLD_S
            try:
                writer.fold()
                self.kept, writer.kept = writer.kept or self.kept, None
                writer.prune(self.retention_days * 86_400, time.time(), self._urgent.is_set)
            except DcnError:
                # Opening folds too, so the tail does not grow until the database takes it.
                self._shut()
                raise

    def _shut(self) -> None:
        writer, self._writer = self._writer, None
        if writer:
            writer.close()

    async def _check(self) -> None:
        """Once, in the background: a damaged page may lie where no query goes for weeks."""
        await self._read(lambda journal: journal.check(lambda: self._closing), None)

    async def _read(self, query: Callable[[Journal], T], otherwise: T) -> T:
        def read() -> T:
            with Journal(self.path) as journal:
                return query(journal)

        writer = self._writer
        try:
            return await asyncio.to_thread(read)
        except DamagedError:
            # Unless the file has been replaced meanwhile.
            if writer and writer is self._writer:
                self._damaged = True
                self._urgent.set()
        except DcnError:
            pass
        return otherwise

    async def find(self, request_id: str) -> Request | None:
        """When this id was applied. If the disk is slow to say, the fleet's own memory decides."""
        for request in self._waiting(Request):
            if request.request_id == request_id:
                return request
        if self._stalled:
            return None
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(LOOKUP_WAIT_S):
                found = await self._read(lambda journal: journal.request(request_id), None)
                if self._damaged and await self.written():
                    found = await self._read(lambda journal: journal.request(request_id), None)
                return found
        return None

    async def latest(self, count: int) -> list[Entry]:
        """The last commands, newest first, those still waiting for the disk included."""
        waiting = self._waiting(Entry)[::-1][:count]
        none: list[Entry] = []
        async with self._readers:
            stored = await self._read(lambda journal: journal.latest(count), none)
        return list(dict.fromkeys(waiting + stored))[:count]

    async def history(self, since_s: float, until_s: float, step_s: int) -> list[Sample]:
        waiting = [each for each in self._waiting(Sample) if since_s <= each.time_s <= until_s]
        end_s = waiting[0].time_s if waiting else until_s
        none: list[Sample] = []
        async with self._readers:
            stored = await self._read(lambda journal: journal.means(since_s, end_s, step_s), none)
        return stored + [Sample(*row) for row in averaged(map(astuple, waiting), step_s)]
