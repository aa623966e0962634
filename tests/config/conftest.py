import pytest

from smated.config import ConfigError, load
from smated.config.keys import new_key
from smated.lab.daemons import write_key

SITE = {
    "tunnel": ("[tunnel]", 'addresses = ["10.99.0.1/30"]', 'key_file = "tunnel.key"'),
    "path": ("[[path]]", 'name = "dsl"', 'remote = "hub.example.net:7447"', 'interface = "wan1"'),
    "traffic": ("[[class]]", 'name = "voice"'),
    "monitor": ("[monitor]",),
}


class Files:
    """A configuration file beside its key."""

    def __init__(self, directory):
        self.file, self.key_file = directory / "site.toml", directory / "tunnel.key"
        self.key = new_key()
        self.key_file.touch(0o600)
        self.key_file.write_text(self.key + "\n")
        for name in ("shop", "depot"):
            write_key(directory / f"{name}.key")

    def site(self, **extra):
        """A small site's text. What is added to a table replaces its line for the first key added."""
        lines = []
        for table, own in SITE.items():
            added = extra.get(table, "")
            lines += [*(line for line in own if line.split(" =")[0] != added.split(" =")[0]), added]
        return "\n".join(lines) + "\n"

    def load(self, content=None, **extra):
        content = self.site(**extra) if content is None else content
        self.file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load(self.file)

    def refusal(self, content=None, **extra):
        with pytest.raises(ConfigError) as caught:
            self.load(content, **extra)
        return str(caught.value)


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path)
