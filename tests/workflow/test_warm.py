import os
import subprocess
import sys
import time

import pytest

from gpopinf.workflow.warm import ADDRESS

SERVER = """
import os, sys, time
from pathlib import Path
from gpopinf.workflow import job
from gpopinf.workflow import warm_server

def main(arguments):
    print(os.getcwd(), os.environ["MARK"], file=sys.stderr)
    if arguments == ["crash"]:
        os.kill(os.getpid(), 9)
    if arguments == ["wait"]:
        try:
            Path("began").touch()
            time.sleep(600)
        finally:
            Path("ended").touch()
    return 2

job.main, warm_server._FIRST, warm_server._LATER = main, (), ()
warm_server.serve(Path(sys.argv[1]))
"""
CLIENT = [sys.executable, "-c", "import sys; from gpopinf.workflow.warm import run_warm; print(run_warm(sys.argv[1:]))"]


def wait_until(condition):
    for _ in range(3000):
        if condition():
            return
        time.sleep(0.02)
    pytest.fail("it never happened")


@pytest.fixture
def environment(tmp_path_factory):
    address = tmp_path_factory.mktemp("warm") / "jobs"
    with subprocess.Popen([sys.executable, "-c", SERVER, address], stdin=subprocess.PIPE):
        wait_until(address.exists)
        yield os.environ | {ADDRESS: str(address), "MARK": "mine"}


@pytest.mark.parametrize(("job", "code"), [("plain", "2"), ("crash", "1")])
def test_a_job_has_its_clients_folder_environment_and_output(environment, tmp_path, job, code):
    result = subprocess.run([*CLIENT, job], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.stdout.strip() == code
    assert result.stderr.startswith(f"{tmp_path} mine")
    assert ("was killed" in result.stderr) == (job == "crash")


def test_a_job_ends_with_its_client(environment, tmp_path):
    with subprocess.Popen([*CLIENT, "wait"], cwd=tmp_path, env=environment, stderr=subprocess.DEVNULL) as client:
        wait_until((tmp_path / "began").exists)
        client.kill()
    wait_until((tmp_path / "ended").exists)


def test_without_the_process_a_job_is_left_to_itself(tmp_path):
    assert subprocess.check_output(CLIENT, env=os.environ | {ADDRESS: str(tmp_path / "none")}, text=True) == "None\n"


def test_the_process_cleans_up_after_a_killed_workflow(tmp_path_factory):
    folder = tmp_path_factory.mktemp("t")
    program = "from gpopinf.workflow.warm import start_warm_process; start_warm_process(); input()"
    with subprocess.Popen(
        [sys.executable, "-c", program], env=os.environ | {"TMPDIR": str(folder)}, stdin=subprocess.PIPE
    ) as workflow:
        wait_until(lambda: list(folder.glob("*/jobs")))
        workflow.kill()
    wait_until(lambda: not list(folder.iterdir()))
