import subprocess

import pytest

from smated.lab.daemons import SMATED


@pytest.fixture(scope="session")
def released(released_tree):
    """The words that run the released `smated`, as `SMATED` runs the current one."""
    words = ("env", f"PYTHONPATH={released_tree}", *SMATED)
    origin = subprocess.check_output([*words[:-2], "-c", "import smated; print(smated.__file__)"], text=True)
    assert origin.startswith(str(released_tree))
    return words
