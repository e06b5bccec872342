"""The server of `workflow.warm`. It imports the libraries once, and forks a copy of itself for each job."""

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

# The modules to import. The first jobs need only the first group, so the second is imported while the server is idle.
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


class _JobHandler(socketserver.BaseRequestHandler):
    """Runs one client's job, in a forked process."""

    def handle(self) -> None:
        """Adopt the client's output streams, folder and environment, run its job, and reply with the exit code."""
        client_streams = socket.recv_fds(self.request, 1, 2)[1]
        message = self.request.makefile("rb").readline()
        arguments, folder, environment = json.loads(message)

        # Standard output and standard error are the descriptors 1 and 2.
        for descriptor, client_stream in enumerate(client_streams, start=1):
            os.dup2(client_stream, descriptor)
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)

        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Thread(target=self._end_with_client, daemon=True).start()
        try:
            exit_code = job.main(arguments)
        except Exception:
            traceback.print_exc()
            exit_code = 1

        sys.stdout.flush()
        self.request.sendall(bytes([exit_code]))
        os._exit(exit_code)

    def _end_with_client(self) -> None:
        """Wait until the client disconnects, and then interrupt the job."""
        with suppress(OSError):
            self.request.recv(1)
        os.kill(os.getpid(), signal.SIGINT)


class _Server(socketserver.ForkingMixIn, socketserver.UnixStreamServer):
    # These are out of reach in practice, since Snakemake limits the number of jobs.
    max_children = 4096
    request_queue_size = 4096


def serve(address: Path) -> None:
    """Serve jobs on the Unix socket at `address`, until standard input closes."""
    prepare_process()
    for module in _FIRST:
        import_module(module)

    with _Server(str(address), _JobHandler) as server:
        pending_modules = list(_LATER)
        while True:
            timeout = 0 if pending_modules else None
            readable, _, _ = select.select([sys.stdin, server], [], [], timeout)
            if sys.stdin in readable:
                return
            if readable:
                gc.freeze()  # otherwise a fork's garbage collector would visit, and so copy, every object
                server.handle_request()
                server.collect_children()
            else:
                import_module(pending_modules.pop(0))


if __name__ == "__main__":
    path = Path(os.environ[ADDRESS])
    try:
        with suppress(OSError):  # such as a path too long for a socket
            serve(path)
    finally:
        path.unlink(missing_ok=True)
        path.parent.rmdir()
    os._exit(0)
