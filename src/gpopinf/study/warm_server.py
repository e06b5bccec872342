"""The process of `study.warm`. It imports the libraries once, and forks a copy of itself for each job."""

import gc
import json
import os
import select
import signal
import socket
import socketserver
import sys
import threading
import traceback
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from gpopinf.runtime.startup import DaskNeededError, start_lean
from gpopinf.study import job
from gpopinf.study.warm import ADDRESS, DECLINED

# The second lot is imported once the first jobs, which do without it, can be served.
_FIRST = ("netCDF4", "gpopinf.study.running", "gpopinf.stages.gp", "gpopinf.stages.reduce")
_LATER = (
    *(f"gpopinf.{name}" for name in ("study.tasks.cell", "study.simulate", "stages.tabulate")),
    *(f"gpopinf.models.{kind}" for kind in ("reduced", "ode")),
    *(f"gpopinf.stages.{wing}.variants" for wing in ("rom", "ode")),
    *(f"matplotlib.backends.backend_{name}" for name in ("agg", "pdf")),
    "gpopinf.plots.style",
)


class _Job(socketserver.BaseRequestHandler):
    def handle(self) -> None:
        """In the fork: take on the client's output, folder and environment, and answer with the exit code."""
        streams = socket.recv_fds(self.request, 1, 2)[1]
        arguments, folder, environment = json.loads(self.request.makefile("rb").readline())
        for own, stream in enumerate(streams, 1):
            os.dup2(stream, own)
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Thread(target=self._end_with_client, daemon=True).start()
        try:
            code = job.main(arguments)
        except DaskNeededError:
            code = DECLINED
        except Exception:
            traceback.print_exc()
            code = 1
        sys.stdout.flush()
        self.request.sendall(bytes([code]))
        os._exit(code)

    def _end_with_client(self) -> None:
        with suppress(OSError):
            self.request.recv(1)
        os.kill(os.getpid(), signal.SIGINT)


class _Server(socketserver.ForkingMixIn, socketserver.UnixStreamServer):
    max_children = request_queue_size = 4096  # Snakemake limits the jobs


def serve(address: Path) -> None:
    """Until standard input closes."""
    start_lean()
    for module in _FIRST:
        import_module(module)
    with _Server(str(address), _Job) as server:
        pending = list(_LATER)
        while sys.stdin not in (ready := select.select([sys.stdin, server], [], [], 0 if pending else None)[0]):
            if ready:
                gc.freeze()  # or a fork's collector would visit, and so copy, every object
                server.handle_request()
                server.collect_children()
            else:
                import_module(pending.pop(0))


if __name__ == "__main__":
    path = Path(os.environ[ADDRESS])
    try:
        with suppress(OSError):  # such as a path too long for a socket
            serve(path)
    finally:
        path.unlink(missing_ok=True)
        path.parent.rmdir()
    os._exit(0)
