"""The monitor's two sockets, on the loop that the daemon uses."""

import asyncio
import json
import os
import socket
import stat
import threading
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest

from smated.config.model import Endpoint
from smated.errors import UserError
from smated.monitor import metrics, server
from smated.monitor.server import Monitor
from tests.monitor.samples import SNAPSHOT

pytestmark = pytest.mark.usefixtures("watched_loop")

PATIENCE = 30
SCRAPE = b"GET /metrics HTTP/1.1\r\nHost: router\r\n\r\n"


@pytest.fixture
def config(tmp_path_factory):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        free = Endpoint(*spare.getsockname())
    return SimpleNamespace(
        device="smate0", socket=tmp_path_factory.mktemp("m") / "run/a/c.sock", metrics=free
    )


@asynccontextmanager
async def serving(config, take_snapshot=lambda: SNAPSHOT):
    monitor = Monitor(config, take_snapshot)
    await monitor.start()
    try:
        yield
    finally:
        await monitor.close()


def connect(config):
    return asyncio.open_connection(config.metrics.host, config.metrics.port)


async def exchange(connecting, request):
    reader, writer = await connecting
    writer.write(request)
    try:
        return await reader.read()
    except ConnectionResetError:
        return b""
    finally:
        writer.close()


async def ask_status(config):
    return json.loads(await exchange(asyncio.open_unix_connection(config.socket), b"status\n"))


async def test_it_serves_status_and_metrics_and_leaves_nothing(config):
    async with serving(config):
        status = await ask_status(config)
        head, _, body = (await exchange(connect(config), SCRAPE)).partition(b"\r\n\r\n")
    assert (status["pid"], status["paths"][0]["mtu"]) == (os.getpid(), 1492)
    assert body == metrics.encode(SNAPSHOT, "smate0")
    assert head.startswith(b"HTTP/1.1 200") and b"Content-Length: %d\r" % len(body) in head
    assert not config.socket.parents[1].exists()
    with pytest.raises(ConnectionRefusedError):
        await connect(config)


@pytest.mark.parametrize("umask", [0, 0o077])
async def test_only_its_user_and_group_can_reach_the_socket(config, umask):
    before = os.umask(umask)
    try:
        async with serving(config):
            modes = [stat.S_IMODE(each.stat().st_mode) for each in (config.socket, config.socket.parent)]
    finally:
        os.umask(before)
    assert modes == [0o660, 0o750]


async def test_a_socket_left_by_a_crash_is_replaced(config):
    config.socket.parent.mkdir(parents=True)
    with socket.socket(socket.AF_UNIX) as crashed:
        crashed.bind(str(config.socket))
    async with serving(config):
        assert (await ask_status(config))["up"]


async def test_a_second_daemon_is_refused_and_the_first_keeps_its_socket(config):
    async with serving(config):
        with pytest.raises(UserError, match="another daemon is running"):
            await Monitor(config, lambda: SNAPSHOT).start()
        assert (await ask_status(config))["up"]


async def test_a_file_in_the_sockets_place_is_kept(config):
    config.socket.parent.mkdir(parents=True)
    config.socket.write_text("precious")
    with pytest.raises(UserError, match="not a socket"):
        await Monitor(config, lambda: SNAPSHOT).start()
    assert config.socket.read_text() == "precious"


async def test_a_port_in_use_is_explained_once_and_served_when_it_is_free(config, caplog, monkeypatch):
    monkeypatch.setattr(server, "RETRY_SECONDS", 0.01)
    caplog.set_level("INFO")
    with socket.create_server(("127.0.0.1", config.metrics.port)) as squatter:
        async with serving(config):
            assert await ask_status(config)
            await asyncio.sleep(5 * server.RETRY_SECONDS)
            squatter.close()
            while "now served" not in caplog.text:
                await asyncio.sleep(server.RETRY_SECONDS)
            assert b"smated_path_up" in await exchange(connect(config), SCRAPE)
    assert caplog.text.count("in use; stop what holds that port") == 1
    with pytest.raises(ConnectionRefusedError):
        await connect(config)


async def test_the_web_has_the_same_status_and_a_page_under_a_policy(config):
    async def get(line):
        return (await exchange(connect(config), line + b" HTTP/1.1\r\n\r\n")).partition(b"\r\n\r\n")[::2]

    async with serving(config):
        assert json.loads((await get(b"GET /status.json?now=1"))[1]) == await ask_status(config)
        head, page = await get(b"GET /")
        assert await get(b"HEAD /") == (head, b"")
    assert page.startswith(b"<!doctype html>")
    assert b"Content-Type: text/html" in head and b"Content-Security-Policy: default-src 'none';" in head


@pytest.mark.parametrize(
    ("request_", "answer"),
    [
        (b"GET /metricsx HTTP/1.0\r\n\r\n", b"HTTP/1.1 404"),
        (b"GET /../server.py HTTP/1.0\r\n\r\n", b"HTTP/1.1 404"),
        (b"POST /metrics HTTP/1.1\r\n\r\n", b"HTTP/1.1 405"),
        (b"\xff" * 3 * server.MAX_REQUEST_BYTES, b""),
    ],
    ids=["elsewhere", "outside the page", "post", "endless"],
)
async def test_other_requests_get_no_metrics(config, request_, answer):
    async with serving(config):
        assert (await exchange(connect(config), request_))[:12] == answer


async def test_idle_and_vanishing_clients_do_not_lock_a_scrape_out(config):
    async with serving(config):
        idlers = [await connect(config) for _ in range(server.MAX_CLIENTS)]
        for _ in range(2 * server.MAX_CLIENTS):
            _, hasty = await connect(config)
            hasty.write(SCRAPE)
            hasty.transport.abort()
        assert b"smated_path_up" in await exchange(connect(config), SCRAPE)
    for reader, writer in idlers:
        assert await reader.read() == b""
        writer.close()


async def test_the_loop_takes_the_snapshot_and_runs_on_while_it_is_formatted(config, monkeypatch):
    loop, takers = asyncio.get_running_loop(), []

    def take_snapshot():
        takers.append(threading.current_thread())
        return SNAPSHOT

    def wait_for_the_loop(*_):
        turned = threading.Event()
        loop.call_soon_threadsafe(turned.set)
        return b"free" if turned.wait(PATIENCE / 2) else b"held up"

    monkeypatch.setattr(metrics, "encode", wait_for_the_loop)
    async with serving(config, take_snapshot):
        assert (await exchange(connect(config), SCRAPE)).endswith(b"free")
    assert takers == [threading.current_thread()]


async def test_an_answer_that_takes_many_sends_arrives_whole(config, monkeypatch, caplog):
    long = os.urandom(8 << 20)
    monkeypatch.setattr(metrics, "encode", lambda *_: long)
    async with serving(config):
        for _ in range(2):
            assert (await exchange(connect(config), SCRAPE)).endswith(long)
    assert not caplog.records


async def test_no_fault_in_watching_reaches_the_loop_that_carries_the_packets(config, monkeypatch, caplog):
    def failing_snapshot():
        raise RuntimeError("in the snapshot")

    def failing_callback(*_):
        asyncio.get_running_loop().call_soon(lambda: 1 / 0)
        return b"answered"

    async with serving(config, failing_snapshot):
        assert await exchange(connect(config), SCRAPE) == b""
    monkeypatch.setattr(metrics, "encode", failing_callback)
    async with serving(config):
        assert (await exchange(connect(config), SCRAPE)).endswith(b"answered")
        assert (await ask_status(config))["up"]
    assert "in the snapshot" in caplog.text and "ZeroDivisionError" in caplog.text
