import pytest

from smated.lab import Network


@pytest.fixture
def network():
    """Three bare links, which `support.cut` can cut."""
    with Network(dict.fromkeys(("dsl", "lte", "sat"))) as network:
        for router in network.routers.values():  # so that only a tunnel can carry the inner addresses
            router.run("ip route add blackhole 10.98.0.0/15; ip route add blackhole fd99::/64")
        yield network
        for log in network.directory.glob("*.log"):
            print(f"{log.name}:\n{log.read_text()}")  # pytest shows it if the test failed
            assert "Traceback" not in log.read_text()
