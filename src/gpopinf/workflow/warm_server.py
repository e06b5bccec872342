"""The process of `workflow.warm`. It imports the libraries once, and forks a copy of itself for each job."""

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

from gpopinf.runtime.startup import prepare_process
from gpopinf.workflow import job
from gpopinf.workflow.warm import ADDRESS

# The second group is imported once the first jobs, which do without it, can be served.
_FIRST = ("netCDF4", "dask.array", "gpopinf.workflow.running", "gpopinf.paper.gp_fit", "gpopinf.basis.reduce")
_LATER = (
    "gpopinf.workflow.tasks.cell",
    "gpopinf.workflow.simulate",
    "gpopinf.paper.fit",
    "gpopinf.series.fit",
    "gpopinf.series.model",
    "gpopinf.ode.paper_method",
    "gpopinf.ode.model",
    "matplotlib.backends.backend_agg",
    "matplotlib.backends.backend_pdf",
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
    prepare_process()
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
