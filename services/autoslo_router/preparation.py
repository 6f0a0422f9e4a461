"""Binds and classifies statements, without letting a large one hold up other callers."""

import asyncio
import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass

from cachetools import LRUCache

from autoslo.v1.router_pb2 import Statement
from autoslo_router.parameters import parameters_of
from autoslo_sql.lexer import MAX_SQL_BYTES, StatementTooLarge
from autoslo_sql.statement import Analysis, analyze, fingerprint
from autoslo_warehouse.binding import BoundTooLong, bind
from autoslo_warehouse.provider import Dialect

MAX_TEMPLATES = 10_000
# Up to here, binding and fingerprinting take a few milliseconds, and stay on the event loop.
_SMALL_BYTES = 16 << 10
# From here a thread would compete with the event loop for too long, so a process does the work.
_LARGE_BYTES = 64 << 10


@dataclass(frozen=True)
class Prepared:
    # With its parameters bound: what is classified is exactly what runs.
    sql: bytes
    analysis: Analysis


class Preparer:
    def __init__(self, dialect: Dialect) -> None:
        self._dialect: Dialect = dialect
        self._analyses: LRUCache[str, Analysis] = LRUCache(MAX_TEMPLATES)
        self._threads = ThreadPoolExecutor(2, thread_name_prefix="analyze")
        self._process: ProcessPoolExecutor | None = None

    async def prepare(self, statement: Statement, size: int) -> Prepared:
        """`size` is that of the message, in bytes."""
        if size > MAX_SQL_BYTES and len(statement.sql.encode()) > MAX_SQL_BYTES:
            raise StatementTooLarge(f"The statement is over the limit of {MAX_SQL_BYTES >> 20} MB.")
        if size > _LARGE_BYTES:
            return await self._in_process(statement)
        try:
            sql = _bound(statement, self._dialect, _LARGE_BYTES)
        except BoundTooLong:
            return await self._in_process(statement)
        loop = asyncio.get_running_loop()
        if len(sql) <= _SMALL_BYTES:
            key = fingerprint(sql)
        else:
            key = await loop.run_in_executor(self._threads, fingerprint, sql)
        if (analysis := self._analyses.get(key)) is None:
            analysis = self._analyses[key] = await loop.run_in_executor(self._threads, analyze, sql)
        return Prepared(sql.encode(), analysis)

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        if self._process:
            self._process.shutdown(cancel_futures=True)

    async def _in_process(self, statement: Statement) -> Prepared:
        message = statement.SerializeToString()
        try:
            return await self._submit(message)
        except BrokenProcessPool:
            return await self._submit(message)

    async def _submit(self, message: bytes) -> Prepared:
        # Started on first use, as most routers never need it. Forking is unsafe under gRPC.
        process = self._process = self._process or ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn"), initializer=_end_with_parent
        )
        try:
            return await asyncio.wrap_future(process.submit(_prepare_large, message, self._dialect))
        except BrokenProcessPool:
            if self._process is process:
                self._process = None
            raise


def _bound(statement: Statement, dialect: Dialect, max_length: int) -> str:
    parameters = parameters_of(statement)
    if parameters is None:
        return statement.sql
    return bind(statement.sql, parameters, dialect, max_length)


# The worker process's own. Large statements are rare, and their templates few.
_large_analyses: LRUCache[str, Analysis] = LRUCache(MAX_TEMPLATES // 10)


def _prepare_large(message: bytes, dialect: Dialect) -> Prepared:
    sql = _bound(Statement.FromString(message), dialect, MAX_SQL_BYTES)
    if (key := fingerprint(sql)) not in _large_analyses:
        _large_analyses[key] = analyze(sql)
    return Prepared(sql.encode(), _large_analyses[key])


def _end_with_parent() -> None:
    # Ctrl-C reaches the whole process group, and the router still has calls to finish.
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
