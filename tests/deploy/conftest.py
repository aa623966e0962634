import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from smated import __version__
from tests.conftest import require
from tests.deploy.routers import download_wheels

CHECKOUT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def clone(tmp_path_factory):
    """A git repository of the working tree, as a user would have it: without our .venv and caches."""
    clone = tmp_path_factory.mktemp("clone")
    for name in ("native", "scripts", "smated", "systemd"):
        shutil.copytree(CHECKOUT / name, clone / name, ignore=shutil.ignore_patterns("__pycache__", "target"))
    for name in ("install.sh", "pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(CHECKOUT / name, clone)
    commit = "git init -q && git add . && git -c user.name=test -c user.email=test@test commit -qm test"
    subprocess.run(commit, shell=True, cwd=clone, check=True)
    return clone


@pytest.fixture(scope="session")
def debian_wheels(debian_root, tmp_path_factory):
    """What pip would download to install smated on `debian_root`."""
    return download_wheels(CHECKOUT, debian_root, tmp_path_factory.mktemp("wheels"))


@pytest.fixture(scope="session")
def deb(tmp_path_factory):
    """The package as `make deb` builds it, but not compressed, which would take longer than all else."""
    engines = list(CHECKOUT.glob("build/engine/smated_native-*.whl"))
    require(engines, "needs the compiled engine's wheel, which `make test` builds")
    folder = tmp_path_factory.mktemp("deb")
    folder.chmod(0o755)
    architecture = subprocess.check_output(["dpkg", "--print-architecture"], text=True).strip()
    settings = {**os.environ, "TOOLS": sys.executable, "DPKG_DEB_COMPRESSOR_TYPE": "none"}
    subprocess.run(
        [CHECKOUT / "packaging/build-deb", architecture, *engines, folder], env=settings, check=True
    )
    [package] = folder.glob(f"smated_{__version__}_*_{architecture}.deb")
    return package
