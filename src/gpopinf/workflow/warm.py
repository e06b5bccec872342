"""Handing a job to a server that has already imported the libraries, since the imports take longer than most jobs.

`workflow.warm_server` is that server. It is only a short cut: a job that cannot reach it runs by itself.
"""

import json
import os
import socket
import sys

ADDRESS = "GPOPINF_WARM"  # the environment variable with the socket's path, in a folder private to the user


def start_warm_process() -> None:
    """Start the server for the jobs that this process launches. It ends with this process, however that ends."""
    import subprocess
    import tempfile

    if sys.platform != "linux":  # elsewhere, a process that has loaded BLAS cannot be forked safely
        return
    os.environ[ADDRESS] = os.path.join(tempfile.mkdtemp(prefix="gpopinf-"), "jobs")  # noqa: PTH118

    # The write end stays open for as long as this process lives. The server stops when the pipe closes.
    read_end, _write_end = os.pipe()
    command = [sys.executable, "-m", "gpopinf.workflow.warm_server"]
    subprocess.Popen(command, stdin=read_end, start_new_session=True)
    os.close(read_end)


def run_warm(arguments: list[str]) -> int | None:
    """Run a job in the server, with this process's folder, environment and output streams.

    Returns the job's exit code, or None if the server could not be reached.
    """
    if ADDRESS not in os.environ:
        return None
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            connection.connect(os.environ[ADDRESS])
            socket.send_fds(connection, [b"\n"], [sys.stdout.fileno(), sys.stderr.fileno()])
            message = json.dumps([arguments, os.getcwd(), dict(os.environ)])  # noqa: PTH109
            connection.sendall(message.encode() + b"\n")
            reply = connection.recv(1)
        except OSError:
            return None

    if not reply:
        print("error: the job was killed, perhaps for lack of memory.", file=sys.stderr)
        return 1
    return reply[0]
