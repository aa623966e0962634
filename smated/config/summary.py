"""A configuration as one flat table, by which `doctor` compares a file with what the daemon runs."""

import hashlib
import json
import tomllib

from smated.config.model import Config
from smated.config.render import effective


def summary(config: Config) -> dict[str, str]:
    """Every setting by its full name, such as "path dsl.remote". A digest stands for each file of keys."""
    settings: dict[str, str] = {}
    for kind, content in tomllib.loads(effective(config)).items():
        for table in content if isinstance(content, list) else [content]:
            where = f"{kind} {table['name']}" if isinstance(content, list) else kind
            settings |= {f"{where}.{key}": json.dumps(value) for key, value in table.items()}
    for each in config.tunnels:
        where = f"site {each.name}" if config.sites else "tunnel"
        settings[f"{where}.key_file"] = hashlib.sha256(b"".join(each.keys)).hexdigest()
    if config.policy and config.policy.classes:
        settings["the order of the classes"] = json.dumps([each.name for each in config.policy.classes])
    return settings
