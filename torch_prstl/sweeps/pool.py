"""Shares batches among devices, with a process for each."""

import logging
import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection, wait
from types import SimpleNamespace
from typing import Any

import torch

from torch_prstl.runtime.console import LOGGER, handling
from torch_prstl.sweeps.batches import Batch
from torch_prstl.sweeps.faults import DeviceLost
from torch_prstl.sweeps.worker import Assignment, Message, Worker

_LOG = logging.getLogger(__name__)


@contextmanager
def workers(
    assignments: Sequence[Assignment], tell: Callable[[Message], None]
) -> Iterator[Callable[[Iterable[Batch]], None]]:
    """Yields a function that flies batches, and may be called again. A lone worker runs in this process."""
    if len(assignments) == 1:
        yield Worker(assignments[0], tell).fly_all
        return
    context = multiprocessing.get_context("spawn")  # CUDA does not survive a fork
    threads = max(1, torch.get_num_threads() // len(assignments))
    processes: dict[Any, Any] = {}
    try:
        for assignment in assignments:
            ours, theirs = context.Pipe()
            process = context.Process(target=_work, args=(assignment, theirs, threads))
            process.start()
            theirs.close()
            processes[ours] = process
        yield _Pool(processes, tell).fly_all
    finally:
        for connection, process in processes.items():
            process.kill()
            process.join()
            connection.close()


class _Pool:
    """A worker sends None to ask for a batch. If one dies or loses its device, the others go on."""

    def __init__(self, processes: Mapping[Any, Any], tell: Callable[[Message], None]) -> None:
        self._processes = processes  # by their connections
        self._tell = tell
        self._busy = set(processes)
        self._idle: list[Any] = []
        self._exit_codes: list[int] = []

    def fly_all(self, batches: Iterable[Batch]) -> None:
        """What a lost device was flying stays unflown, for the caller to give out again."""
        pending = iter(batches)
        self._give_out(pending)
        while self._busy:
            for connection in wait(list(self._busy)):
                self._hear(connection)
            self._give_out(pending)
        if self._exit_codes:
            status = self._exit_codes[0]
            raise ChildProcessError(f"a worker ended with status {status}; -9 often means that memory ran out")

    def _give_out(self, pending: Iterator[Batch]) -> None:
        while self._idle and (batch := next(pending, None)) is not None:
            connection = self._idle.pop()
            self._busy.add(connection)
            with suppress(ConnectionError):  # its death is heard next
                connection.send(batch)

    def _hear(self, connection: Any) -> None:
        try:
            message = pickle.loads(connection.recv_bytes())
        except (EOFError, ConnectionError):
            self._busy.remove(connection)
            self._processes[connection].join()
            self._exit_codes.append(self._processes[connection].exitcode)
            return
        if message is None:
            self._busy.remove(connection)
            self._idle.append(connection)
        elif isinstance(message, DeviceLost) and len(self._busy) + len(self._idle) > 1:
            self._busy.remove(connection)
            _LOG.warning("%s. The other workers take over its episodes.", message)
        elif isinstance(message, OSError):
            raise message
        elif isinstance(message, logging.LogRecord):
            LOGGER.handle(message)
        else:
            self._tell(message)


def _work(assignment: Assignment, connection: Connection, threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process; the parent answers it
    threading.Thread(target=_end_with_parent, daemon=True).start()
    torch.set_num_threads(threads)

    def send(message: object) -> None:
        connection.send_bytes(pickle.dumps(message))  # `send` would put tensors in shared memory

    outbox: Any = SimpleNamespace(put_nowait=send)
    worker = Worker(assignment, send)
    with handling(QueueHandler(outbox)):
        try:
            while True:
                send(None)
                worker.fly_all([connection.recv()])
        except (EOFError, ConnectionError):  # the parent has gone
            return
        except OSError as error:
            send(error)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
