"""Shares batches among devices, with a process for each."""

import logging
import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterable, Sequence
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection, wait
from types import SimpleNamespace
from typing import Any

import torch

from torch_prstl.runtime.console import LOGGER, handling
from torch_prstl.sweeps.batches import Batch
from torch_prstl.sweeps.worker import Assignment, Message, Worker


def fly_batches(assignments: Sequence[Assignment], batches: Iterable[Batch], tell: Callable[[Message], None]) -> None:
    if len(assignments) == 1:
        worker = Worker(assignments[0], tell)
        for batch in batches:
            worker.fly(batch)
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
        _serve(dict(processes), batches, tell)
    finally:
        for connection, process in processes.items():
            process.kill()
            process.join()
            connection.close()


def _serve(busy: dict[Any, Any], batches: Iterable[Batch], tell: Callable[[Message], None]) -> None:
    """A worker sends None to ask for a batch. If one dies, the others go on to the end."""
    pending, deaths = iter(batches), []
    while busy:
        connection: Any
        for connection in wait(list(busy)):
            try:
                message = pickle.loads(connection.recv_bytes())
                if message is None and (batch := next(pending, None)) is not None:
                    connection.send(batch)
                    continue
            except (EOFError, ConnectionError):
                process = busy.pop(connection)
                process.join()
                deaths.append(process.exitcode)
                continue
            if message is None:
                del busy[connection]
            elif isinstance(message, OSError):
                raise message
            elif isinstance(message, logging.LogRecord):
                LOGGER.handle(message)
            else:
                tell(message)
    if deaths:
        raise ChildProcessError(f"a worker ended with status {deaths[0]}; -9 often means that memory ran out")


def _work(assignment: Assignment, connection: Connection, threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process; the parent answers it
    threading.Thread(target=_end_with_parent, daemon=True).start()
    torch.set_num_threads(threads)
    if assignment.device.type == "cuda" and assignment.device.index is not None:
        torch.cuda.set_device(assignment.device)

    def send(message: object) -> None:
        connection.send_bytes(pickle.dumps(message))  # `send` would put tensors in shared memory

    outbox: Any = SimpleNamespace(put_nowait=send)
    worker = Worker(assignment, send)
    with handling(QueueHandler(outbox)):
        try:
            while True:
                send(None)
                worker.fly(connection.recv())
        except (EOFError, ConnectionError):  # the parent has gone
            return
        except OSError as error:
            send(error)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
