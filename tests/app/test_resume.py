"""`swpjax run` as a real process: stopped, starved of disk, doubled and resumed."""

import os
import signal
import socket
import subprocess
import sys
import time

import pytest
import xarray as xr
from helpers import close, python

STUDY = """
[system]
potential = "surface.py:V"
[packet]
p = -1.0
hbar = 0.01
[time]
stop = 30
step = 0.002
saves = 11
[methods.classical]
[methods.egorov]
samples = 5000
[sweep]
q = {start = 0, stop = 0.2, count = 21}
"""
RUN = ["-m", "swpjax", "run", "study.toml", "-o", "result.nc", "--memory", "1e-6"]
# A job started in the background would otherwise inherit an ignored Ctrl-C.
INTERRUPTIBLE = """
import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module("swpjax")
"""


def prepare(folder):
    (folder / "study.toml").write_text(STUDY)
    (folder / "surface.py").write_text("def V(x):\n    return 2 * x[0] ** 2 + 0.1 * x[0] ** 4\n")
    return folder


def start(folder, *options, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", INTERRUPTIBLE, *RUN[2:], *options],
        cwd=folder,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def wait_for_chunks(folder, process, count):
    deadline = time.monotonic() + 200
    while len(list(folder.glob("result.nc.partial/*.npz"))) < count:
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.002)


def refusal(folder, *options):
    run = python(*RUN, *options, cwd=folder)
    assert run.returncode == 1
    (line,) = run.stderr.splitlines()
    return line


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = prepare(tmp_path_factory.mktemp("unbroken"))
    run = python(*RUN, cwd=folder)
    assert run.returncode == 0, run.stderr
    return xr.load_dataset(folder / "result.nc")


@pytest.mark.slow
def test_nothing_is_lost(tmp_path, unbroken):
    prepare(tmp_path)
    process = start(tmp_path)
    wait_for_chunks(tmp_path, process, 2)
    process.send_signal(signal.SIGSTOP)
    assert "Another run is writing" in refusal(tmp_path)
    process.kill()
    process.communicate()

    for name, cause in ("study.toml", "study"), ("surface.py", "potential file"):
        text = (tmp_path / name).read_text()
        (tmp_path / name).write_text(text.replace("0.01", "0.02").replace("0.1 *", "0.2 *"))
        assert f"the {cause} has changed" in refusal(tmp_path)
        (tmp_path / name).write_text(text)

    process = start(tmp_path)
    wait_for_chunks(tmp_path, process, len(list(tmp_path.glob("*/*.npz"))) + 2)
    process.send_signal(signal.SIGINT)
    out, err = process.communicate()
    assert (process.returncode, "Resuming" in out, "Traceback" in err) == (130, True, False)

    # A limit on the size of files stands in for a full disk: for a chunk, then for the result.
    for limit in 500, 8000:
        limited = f"import resource, runpy; resource.setrlimit(1, ({limit}, {limit})); "
        run = python("-c", limited + "runpy.run_module('swpjax')", *RUN[2:], cwd=tmp_path)
        assert (run.returncode, "Traceback" in run.stderr) == (1, False), run.stderr
        assert "run the same command to resume" in run.stderr.splitlines()[-1]
        assert not (tmp_path / "result.nc").exists()

    assert "42 of 42 runs are already saved" in python(*RUN, cwd=tmp_path).stdout
    assert xr.load_dataset(tmp_path / "result.nc").identical(unbroken)
    assert "--overwrite" in refusal(tmp_path)
    assert [path.name for path in tmp_path.glob("result*")] == ["result.nc"]


def test_ctrl_c_is_not_lost_in_a_finaliser(tmp_path):
    with (prepare(tmp_path) / "surface.py").open("a") as file:
        file.write(
            "import signal, weakref\nweakref.finalize(set(), signal.raise_signal, signal.SIGINT)\n"
        )
    process = start(tmp_path)
    assert process.communicate()[1].strip().startswith("swpjax: interrupted.")
    assert process.returncode == 130


@pytest.mark.slow
def test_two_processes_on_loopback(tmp_path, unbroken):
    prepare(tmp_path)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    cluster = ["--coordinator", address, "--processes", "2", "--process-id"]
    processes = [start(tmp_path, *cluster, str(i), JAX_NUM_CPU_DEVICES="1") for i in range(2)]
    try:
        outputs = [process.communicate(timeout=300) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0], outputs
    result = xr.load_dataset(tmp_path / "result.nc")
    assert result.attrs["device_count"] == 2
    for name in "position", "momentum", "energy":
        close(result[name], unbroken[name], 1e-11)
