import subprocess

import pytest

from smated.lab.daemons import SMATED


@pytest.fixture(scope="session")
def released(release, tree_of):
    """The words that run a released `smated`, as `SMATED` runs the current one.

    The compiled engine that is installed is today's, so the release runs on its own Python engine.
    """
    words = ("env", f"PYTHONPATH={tree_of(release)}", "SMATED_ENGINE=python", *SMATED)
    origin = subprocess.check_output([*words[:-2], "-c", "import smated; print(smated.__file__)"], text=True)
    assert origin.startswith(str(tree_of(release)))
    return words
