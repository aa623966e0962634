"""From a TOML file, as people type and save it, to frozen and validated dataclasses."""

from smated.config.faults import ConfigError
from smated.config.loader import control_socket_of, load, state_dir_of

__all__ = ["ConfigError", "control_socket_of", "load", "state_dir_of"]
