"""What some tests need of the machine. Without it they skip, saying why; with CI=true they fail."""

import asyncio
import fcntl
import functools
import hashlib
import importlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import uvloop

pytest.register_assert_rewrite("tests.daemon.support")

RELEASES = FIRST_RELEASE, LAST_RELEASE = "7062c4c", "aaf3e5b"
LOOP_PATIENCE = 120
DEBIAN_PACKAGES = "ca-certificates,dbus,iperf3,iproute2,iputils-ping,nftables,python3,python3-venv,systemd"


def pytest_configure(config):
    config.addinivalue_line("markers", "root: needs root and a TUN device")
    config.addinivalue_line("markers", "docker: needs a running Docker engine")
    config.addinivalue_line("markers", "slow: takes many seconds, so `make check` leaves it to `make test`")
    config.addinivalue_line("markers", "programs(*names): needs these programs on PATH")


def pytest_runtest_setup(item):
    if item.get_closest_marker("root"):
        require_root()
        require(Path("/dev/net/tun").exists(), "needs /dev/net/tun")
    if item.get_closest_marker("docker"):
        require_programs("docker")
        engine = subprocess.run(["docker", "info"], capture_output=True)
        require(engine.returncode == 0, "needs a running Docker engine")
    for marker in item.iter_markers("programs"):
        require_programs(*marker.args)


def pytest_asyncio_loop_factories(config, item):
    """The loop that the daemon uses."""
    return {"loop": uvloop.new_event_loop}


@pytest.fixture
async def watched_loop():
    """Fails a test that hangs, or in which anything reaches the loop's handler, as would stop the daemon."""
    loop, complaints = asyncio.get_running_loop(), []
    loop.set_exception_handler(lambda _, context: complaints.append(context))
    alarm = loop.call_later(LOOP_PATIENCE, lambda: [task.cancel() for task in asyncio.all_tasks()])
    yield
    alarm.cancel()
    assert not complaints


def require(met, reason):
    if met:
        return
    if os.environ.get("CI") == "true":
        pytest.fail(f"{reason}, and CI skips nothing", pytrace=False)
    pytest.skip(reason)


def require_root():
    require(os.geteuid() == 0, "needs root")


def require_programs(*names):
    for name in names:
        require(shutil.which(name), f"needs {name}")


@pytest.fixture(scope="session")
def tree_of(tmp_path_factory):
    """Gives the files of a released commit, from this repository's history."""
    require_programs("git", "tar")

    @functools.cache
    def unpack(commit):
        command = ["git", "archive", commit]
        archive = subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True)
        require(archive.returncode == 0, f"needs a clone that has the released commit, {commit}")
        tree = tmp_path_factory.mktemp(commit)
        subprocess.run(["tar", "-x", "-C", tree], input=archive.stdout, check=True)
        return tree

    return unpack


@pytest.fixture(scope="session")
def core_of(tree_of, tmp_path_factory):
    """Gives a released `Tunnel` class, in a package renamed so that it can run beside the current one."""

    @functools.cache
    def load(commit):
        folder, package = tmp_path_factory.mktemp("renamed"), f"smated_{commit}"
        for file in shutil.copytree(tree_of(commit) / "smated", folder / package).rglob("*.py"):
            file.write_text(re.sub(r"\bfrom smated\b", f"from {package}", file.read_text()))
        sys.path.append(str(folder))
        with mock.patch.dict(os.environ, SMATED_ENGINE="python"):  # the compiled engine is today's
            return importlib.import_module(f"{package}.core.tunnel").Tunnel

    return load


@pytest.fixture(scope="session", params=RELEASES)
def release(request):
    """Runs a test once for each released commit."""
    return request.param


@pytest.fixture(scope="session")
def released_tree(tree_of):
    """The first release's files."""
    return tree_of(FIRST_RELEASE)


@pytest.fixture(scope="session")
def released_core(core_of):
    """The first release's `Tunnel`, which announces no abilities."""
    return core_of(FIRST_RELEASE)


@pytest.fixture(scope="session")
def debian_root():
    return debian_system("bookworm")


def debian_system(suite):
    """A small Debian system, kept from run to run. Copy it or lay an overlay on it: never write to it."""
    require_root()
    require_programs("debootstrap")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "smated"
    cache.mkdir(parents=True, exist_ok=True)
    root = cache / f"{suite}-{hashlib.sha256(DEBIAN_PACKAGES.encode()).hexdigest()[:8]}"
    with open(cache / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not root.exists():
            bootstrap(suite, root)
    return root


def bootstrap(suite, root):
    unfinished = root.with_suffix(".unfinished")
    shutil.rmtree(unfinished, ignore_errors=True)
    # In a mount namespace, so that an interrupted run leaves no /proc mounted under the cache.
    command = ["unshare", "--mount", "debootstrap", "--variant=minbase", f"--include={DEBIAN_PACKAGES}"]
    subprocess.run([*command, suite, unfinished], check=True)
    for archive in unfinished.glob("var/cache/apt/archives/*.deb"):
        archive.unlink()
    unfinished.rename(root)
