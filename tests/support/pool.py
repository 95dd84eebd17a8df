"""MPI jobs that stay up and run test functions on all their ranks, so start-up is paid once."""

import importlib
import os
import sys
import tempfile
import time
import traceback
import warnings
from multiprocessing.connection import Client, Connection, wait
from pathlib import Path
from socket import AF_UNIX, socket

from tests.support.launcher import start, stop

TIMEOUT = float(os.environ.get("DISTPOLAR_TEST_TIMEOUT", 150))


class RankFailure(AssertionError):
    pass


class Pool:
    """A job of so many `ranks`. With a number of `workers`, each runs all its task graphs on threads."""

    def __init__(self, ranks, workers=None):
        self.workers = workers
        self.folder = tempfile.TemporaryDirectory()
        self.log = Path(self.folder.name, "log")
        address = str(Path(self.folder.name, "socket"))
        with socket(AF_UNIX) as listener, self.log.open("w") as log:
            listener.bind(address)
            listener.listen(ranks)
            listener.settimeout(TIMEOUT)
            self.job = start(["-m", __name__, address], ranks, stdout=log, stderr=log)
            try:
                self.connections = [Connection(listener.accept()[0].detach()) for _ in range(ranks)]
            except TimeoutError:
                stop(self.job)
                raise RankFailure(f"the ranks did not start:\n{self.log.read_text()}") from None
        self.printed = 0

    def run(self, module, name, shape, arguments):
        for connection in self.connections:
            connection.send((module, name, shape, arguments, self.workers))
        waiting, deadline = set(self.connections), time.monotonic() + TIMEOUT
        try:
            while waiting:
                ready = wait(waiting, max(0, deadline - time.monotonic()))
                if not ready:
                    raise RankFailure(f"{len(waiting)} ranks still ran after {TIMEOUT} s")
                for connection in ready:
                    if failure := connection.recv():
                        raise RankFailure(failure)
                    waiting.remove(connection)
        except (EOFError, ConnectionError):
            raise RankFailure("a rank died") from None
        finally:
            output = self.log.read_text(errors="replace")
            print(output[self.printed :], end="")
            self.printed = len(output)

    def close(self):
        for connection in self.connections:
            connection.close()
        stop(self.job)
        self.folder.cleanup()


def serve(address):
    from hypothesis import settings

    from distpolar import Grid
    from distpolar.runtime.cores import exact_threads
    from tests.support import properties  # noqa: F401  (loads the Hypothesis profile)
    from tests.support.workers import forced_workers

    warnings.simplefilter("error", RuntimeWarning)
    connection, world = Client(address), Grid()
    settings.load_profile("several ranks" if world.size > 1 else "distpolar")
    while True:
        try:
            module, name, shape, arguments, workers = connection.recv()
        except EOFError:
            return
        failure = None
        try:
            grid = Grid(shape=shape)
            with exact_threads(1), forced_workers(workers):
                getattr(importlib.import_module(module), name)(grid=grid, **arguments)
        except BaseException:
            failure = f"on rank {world.rank}:\n{traceback.format_exc()}"
        sys.stdout.flush()
        connection.send(failure)


if __name__ == "__main__":
    serve(sys.argv[1])
