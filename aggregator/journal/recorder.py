"""The journal behind a queue and a thread, so that no disk ever holds up dispatch."""

import asyncio
import contextlib
import errno
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import structlog

from aggregator.journal.database import (
    Batch,
    Checkpoint,
    DiskError,
    Entry,
    Journal,
    Request,
    Sample,
)
from dcn.errors import DcnError

T = TypeVar("T")

FLUSH_S = 5.0
"""Totals are written in batches, to spare an SD card. Commands are written at once."""
PRUNE_S = 600.0
WRITE_WAIT_S = 2.0
LOOKUP_WAIT_S = 2.0
QUEUED_ROWS = 10_000
"""Of each kind, while the disk takes nothing. Past that the oldest are lost."""
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)


class Recorder:
    def __init__(self, path: Path, retention_days: float) -> None:
        self.path = path
        self.retention_days = retention_days
        self.error: str | None = None
        """Why the last write failed, until one succeeds."""
        self._journal: Journal | None = None
        self._thread = ThreadPoolExecutor(1, "journal")
        self._readers = asyncio.Semaphore(2)
        # Rows stay here until they are on disk.
        self._entries: deque[Entry] = deque(maxlen=QUEUED_ROWS)
        self._samples: deque[Sample] = deque(maxlen=QUEUED_ROWS)
        self._requests: deque[Request] = deque(maxlen=QUEUED_ROWS)
        self._checkpoint: Checkpoint | None = None
        self._urgent = asyncio.Event()
        self._flushed: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._stalled = False
        self._closing = False
        self._log = structlog.get_logger()

    def open(self, fleet: str) -> Checkpoint | None:
        """The fleet's last command. A wrong file is refused; a full disk is only an alarm."""
        try:
            return self._opened().checkpoint(fleet)
        except DiskError as error:
            self._failed(str(error))
            return None

    def _opened(self) -> Journal:
        if self._journal is None:
            try:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                # SQLite says only "unable to open"; this tells a full disk from a wrong path.
                if not self.path.exists():
                    self.path.touch(mode=0o640)
            except OSError as error:
                if error.errno in _NO_ROOM:
                    raise DiskError(f"{self.path}: {error.strerror}") from None
                raise
            self._journal = Journal(self.path, writable=True)
        return self._journal

    def add_entry(self, entry: Entry) -> None:
        self._entries.append(entry)

    def add_request(self, request: Request) -> None:
        self._requests.append(request)

    def add_sample(self, sample: Sample) -> None:
        self._samples.append(sample)

    def set_checkpoint(self, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint
        self._urgent.set()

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

    async def run(self) -> None:
        """Write until `close`, and once more then."""
        prune_at = time.monotonic()
        last = False
        while not last:
            last = self._closing
            await self._flush()
            if time.monotonic() >= prune_at and not last:
                more = await self._prune()
                prune_at = time.monotonic() + (0 if more else PRUNE_S)
                if more:
                    continue
            if not self._closing:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._urgent.wait(), FLUSH_S)
        if self._journal:
            await self._in_thread(self._journal.close)
        self._thread.shutdown(wait=False)

    def close(self) -> None:
        self._closing = True
        self._urgent.set()

    async def _in_thread(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)

    async def _flush(self) -> None:
        self._urgent.clear()
        flushed, self._flushed = self._flushed, asyncio.get_running_loop().create_future()
        batch = Batch(
            list(self._entries), list(self._requests), list(self._samples), self._checkpoint
        )
        try:
            await self._in_thread(lambda: self._opened().write(batch))
        except (DcnError, OSError) as error:
            self._failed(str(error))
            flushed.set_result(False)
        else:
            _forget(self._entries, batch.entries)
            _forget(self._requests, batch.requests)
            _forget(self._samples, batch.samples)
            if self._checkpoint is batch.checkpoint:
                self._checkpoint = None
            if self.error:
                self._log.info("the journal is being written again")
            self.error = None
            flushed.set_result(True)
        self._stalled = False

    async def _prune(self) -> bool:
        before_s = time.time() - self.retention_days * 86_400
        try:
            return await self._in_thread(lambda: self._opened().prune(before_s))
        except (DcnError, OSError) as error:
            self._failed(str(error))
            return False

    def _failed(self, reason: str) -> None:
        if self.error is None:
            self._log.error("cannot write the journal; dispatch goes on", reason=reason)
        self.error = reason

    def _query(self, query: Callable[[Journal], T], otherwise: T) -> T:
        try:
            with Journal(self.path) as journal:
                return query(journal)
        except DcnError:
            return otherwise

    async def find(self, request_id: str) -> Request | None:
        """When this id was applied. If the disk is slow to say, the fleet's own memory decides."""
        for request in self._requests:
            if request.request_id == request_id:
                return request
        if self._stalled:
            return None
        lookup = asyncio.to_thread(self._query, lambda db: db.request(request_id), None)
        try:
            return await asyncio.wait_for(lookup, LOOKUP_WAIT_S)
        except TimeoutError:
            return None

    async def latest(self, count: int) -> list[Entry]:
        """The last commands, newest first, those still waiting for the disk included."""
        waiting = list(reversed(self._entries))[:count]
        none: list[Entry] = []
        async with self._readers:
            stored = await asyncio.to_thread(self._query, lambda db: db.latest(count), none)
        return list(dict.fromkeys(waiting + stored))[:count]

    async def history(self, since_s: float, until_s: float, step_s: int) -> list[Sample]:
        waiting = [sample for sample in self._samples if since_s <= sample.time_s <= until_s]
        end_s = waiting[0].time_s if waiting else until_s
        none: list[Sample] = []
        async with self._readers:
            stored = await asyncio.to_thread(
                self._query, lambda db: db.means(since_s, end_s, step_s), none
            )
        return stored + waiting[::-step_s][::-1]


def _forget(queue: deque[T], written: list[T]) -> None:
    """Drop the written rows. Some may have been pushed out already, while the write ran."""
    identities = {id(row) for row in written}
    while queue and id(queue[0]) in identities:
        queue.popleft()
