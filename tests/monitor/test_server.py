"""The monitor's two sockets, on the loop that the daemon uses."""

import asyncio
import json
import os
import resource
import socket
import stat
import threading
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest

from smated.config.model import Endpoint
from smated.errors import UserError
from smated.monitor import reporter, server, service
from smated.monitor.metrics import Scrape
from smated.monitor.server import Monitor
from tests.monitor.samples import HUB, SNAPSHOT, written

pytestmark = pytest.mark.usefixtures("watched_loop")

PATIENCE = 30
SCRAPE = b"GET /metrics HTTP/1.1\r\nHost: router\r\n\r\n"


@pytest.fixture
def config(tmp_path_factory):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        free = Endpoint(*spare.getsockname())
    return SimpleNamespace(
        device="smate0", socket=tmp_path_factory.mktemp("m") / "run/a/c.sock", metrics=free, hosts=None
    )


@asynccontextmanager
async def serving(config, snapshots=lambda: iter([SNAPSHOT])):
    monitor = Monitor(config, snapshots)
    await monitor.start()
    try:
        yield monitor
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
    assert body == written(Scrape, SNAPSHOT)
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
            await Monitor(config, lambda: iter([SNAPSHOT])).start()
        assert (await ask_status(config))["up"]


async def test_a_file_in_the_sockets_place_is_kept(config):
    config.socket.parent.mkdir(parents=True)
    config.socket.write_text("precious")
    with pytest.raises(UserError, match="not a socket"):
        await Monitor(config, lambda: iter([SNAPSHOT])).start()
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
        (b"\x16\x03\x01 hello\r\n\r\n", b"HTTP/1.1 400"),
        (b"POST /metrics HTTP/1.1\r\n\r\n", b"HTTP/1.1 405"),
        (b"\xff" * 3 * service.MAX_REQUEST_BYTES, b""),
    ],
    ids=["elsewhere", "outside the page", "garbage", "post", "endless"],
)
async def test_other_requests_get_no_metrics(config, request_, answer):
    async with serving(config):
        assert (await exchange(connect(config), request_))[:12] == answer


async def test_idle_and_vanishing_clients_do_not_lock_a_scrape_out(config):
    async with serving(config):
        idlers = [await connect(config) for _ in range(service.MAX_CLIENTS)]
        for _ in range(2 * service.MAX_CLIENTS):
            _, hasty = await connect(config)
            hasty.write(SCRAPE)
            hasty.transport.abort()
        assert b"smated_path_up" in await exchange(connect(config), SCRAPE)
    for reader, writer in idlers:
        assert await reader.read() == b""
        writer.close()


async def test_the_loop_takes_the_snapshot_and_runs_on_while_it_is_formatted(config, monkeypatch):
    loop, takers = asyncio.get_running_loop(), []

    def snapshots():
        takers.append(threading.current_thread())
        yield SNAPSHOT

    def wait_for_the_loop(*_):
        turned = threading.Event()
        loop.call_soon_threadsafe(turned.set)
        return b"free" if turned.wait(PATIENCE / 2) else b"held up"

    monkeypatch.setattr(Scrape, "finish", wait_for_the_loop)
    async with serving(config, snapshots):
        assert (await exchange(connect(config), SCRAPE)).endswith(b"free")
    assert takers == [threading.current_thread()]


async def test_an_answer_that_takes_many_sends_arrives_whole(config, monkeypatch, caplog):
    long = os.urandom(8 << 20)
    monkeypatch.setattr(Scrape, "finish", lambda *_: long)
    async with serving(config):
        for _ in range(2):
            assert (await exchange(connect(config), SCRAPE)).endswith(long)
    assert not caplog.records


async def test_no_fault_in_watching_reaches_the_loop_that_carries_the_packets(config, monkeypatch, caplog):
    def failing_snapshot():
        yield HUB
        raise RuntimeError("in the snapshot")

    def failing_callback(*_):
        asyncio.get_running_loop().call_soon(lambda: 1 / 0)
        return b"answered"

    async with serving(config, failing_snapshot):
        assert await exchange(connect(config), SCRAPE) == b""
    monkeypatch.setattr(Scrape, "finish", failing_callback)
    async with serving(config):
        assert (await exchange(connect(config), SCRAPE)).endswith(b"answered")
        assert (await ask_status(config))["up"]
    assert "in the snapshot" in caplog.text and "ZeroDivisionError" in caplog.text


async def get_as(config, host, path="/status.json"):
    return await exchange(connect(config), f"GET {path} HTTP/1.1\r\nHost: {host}\r\n\r\n".encode())


async def test_with_hosts_the_page_answers_to_no_foreign_name_but_metrics_do(config):
    ours = [
        "Router.LAN.:9747",
        "localhost",
        socket.gethostname(),
        "192.0.2.1:80",
        "[2001:db8::1]:9747",
        "[::1]",
    ]
    foreign = [
        "example.net",
        "router.lan.example.net",
        "192.0.2.1.example.net:9747",
        "localhost:1.example.net",
    ]
    async with serving(config):
        assert (await get_as(config, foreign[0])).startswith(b"HTTP/1.1 200")
        config.hosts = ("router.lan",)
        for host in ours:
            assert (await get_as(config, host)).startswith(b"HTTP/1.1 200"), host
        for host in foreign:
            for path in ("/", "/status.json"):
                refusal = await get_as(config, host, path)
                assert refusal.startswith(b"HTTP/1.1 403") and b"monitor.hosts" in refusal, host
            assert b"smated_path_up" in await get_as(config, host, "/metrics")
        config.hosts = ()
        assert (await get_as(config, "router.lan")).startswith(b"HTTP/1.1 403")


async def test_a_command_runs_on_the_packet_loop_and_a_query_does_not(config, monkeypatch):
    monkeypatch.setattr(service, "CLIENT_SECONDS", 1.0)

    async def where(words):
        return f"{words} in {threading.current_thread().name}".encode()

    async def slowly(words):
        await asyncio.sleep(1.1 * service.CLIENT_SECONDS)
        return await where(words)

    async with serving(config) as monitor:
        monitor.commands["where"], monitor.queries["/where.json"] = slowly, where
        answer = await exchange(asyncio.open_unix_connection(config.socket), b"where am I\n")
        assert answer == b"am I in MainThread"
        assert await exchange(asyncio.open_unix_connection(config.socket), b"whither\n") == b""
        assert (await get_as(config, "a", "/where.json?site=a%20b")).endswith(b"{'site': 'a b'} in monitor")


async def test_the_packet_loop_turns_between_the_parts_of_a_hub(config):
    def snapshots():
        for _ in range(3):
            turned = []
            asyncio.get_running_loop().call_soon(turned.append, True)
            yield HUB
            assert turned

    async with serving(config, snapshots):
        assert len(await ask_status(config)) == 3 * len(HUB.sites)


async def test_viewers_share_a_report_and_do_not_hold_up_a_scrape(config, monkeypatch):
    monkeypatch.setattr(reporter, "REST_FACTOR", 1e9)
    monkeypatch.setattr(reporter, "LONGEST_REST_SECONDS", 2.0)
    taken = []
    async with serving(config, lambda: taken.append(True) or iter([SNAPSHOT])):
        await ask_status(config)
        viewers = asyncio.gather(*(get_as(config, "router") for _ in range(8)))
        assert b"smated_path_up" in await exchange(connect(config), SCRAPE)
        assert not viewers.done()
        assert all(b'"paths"' in answer for answer in await viewers)
    assert len(taken) == 3


async def test_out_of_descriptors_it_says_so_once_and_answers_when_there_are_some(
    config, caplog, monkeypatch
):
    monkeypatch.setattr(service, "ACCEPT_RETRY_SECONDS", 0.01)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    async with serving(config):
        client = socket.socket()
        resource.setrlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
        try:
            client.connect((config.metrics.host, config.metrics.port))
            while not caplog.records:
                await asyncio.sleep(service.ACCEPT_RETRY_SECONDS)
            await asyncio.sleep(10 * service.ACCEPT_RETRY_SECONDS)
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, limits)
        assert b"smated_path_up" in await exchange(asyncio.open_connection(sock=client), SCRAPE)
    assert caplog.messages == ["cannot take a request for status or metrics: Too many open files"]
