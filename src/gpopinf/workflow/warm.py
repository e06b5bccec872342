"""Handing a job to a process that has already imported the libraries, since imports outlast most jobs.

`workflow.warm_server` is that process. It is only a short cut: a job that cannot reach it runs by itself.
"""

import json
import os
import socket
import sys

ADDRESS = "GPOPINF_WARM"  # the environment variable with the socket's path, in a folder private to the user


def start_warm_process() -> None:
    """For the jobs that this process starts. It ends with this process, however that ends."""
    import subprocess
    import tempfile

    if sys.platform != "linux":  # elsewhere, a process that has loaded BLAS cannot be forked safely
        return
    os.environ[ADDRESS] = os.path.join(tempfile.mkdtemp(prefix="gpopinf-"), "jobs")  # noqa: PTH118
    lifeline, _kept_open = os.pipe()
    command = [sys.executable, "-m", "gpopinf.workflow.warm_server"]
    subprocess.Popen(command, stdin=lifeline, start_new_session=True)
    os.close(lifeline)


def run_warm(arguments: list[str]) -> int | None:
    """The exit code of the job, run with this process's folder, environment and output. None if it was not run."""
    if ADDRESS not in os.environ:
        return None
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            connection.connect(os.environ[ADDRESS])
            socket.send_fds(connection, [b"\n"], [sys.stdout.fileno(), sys.stderr.fileno()])
            connection.sendall(json.dumps([arguments, os.getcwd(), dict(os.environ)]).encode() + b"\n")  # noqa: PTH109
            answer = connection.recv(1)
        except OSError:
            return None
    if not answer:
        print("error: the job was killed, perhaps for lack of memory.", file=sys.stderr)
        return 1
    return answer[0]
