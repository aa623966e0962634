"""The package works once installed, away from the checkout."""

import subprocess
import sys

import pytest

from smated import __version__

pytestmark = pytest.mark.programs("git")


def run(*command, directory):
    done = subprocess.run(command, cwd=directory, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, f"{command}:\n{done.stdout}\n{done.stderr}"
    return done.stdout


def install(source, directory, *options):
    """Into a new environment. Returns the command."""
    run(sys.executable, "-m", "venv", "--without-pip", "venv", directory=directory)
    pip = [sys.executable, "-m", "pip", "--python", "venv/bin/python"]
    run(*pip, "install", "--no-compile", *options, source, directory=directory)
    return directory / "venv/bin/smated"


def installed_files(directory):
    [package] = directory.glob("venv/lib/*/site-packages/smated")
    return {file.relative_to(package) for file in package.rglob("*.py")}


@pytest.mark.root
def test_the_demo_runs_from_a_built_wheel(clone, tmp_path):
    run(sys.executable, "-m", "build", "--outdir", tmp_path, clone, directory=tmp_path)
    [wheel] = tmp_path.glob("smated-*-py3-none-any.whl")
    report = run(install(wheel, tmp_path), "demo", directory=tmp_path)
    assert "protect = 1" in report
    assert "a bond without parity" in report


@pytest.mark.slow
def test_a_git_url_gives_the_whole_package(clone, tmp_path):
    smated = install(f"git+file://{clone}", tmp_path, "--no-deps")  # the wheel's test has them
    assert run(smated, "--version", directory=tmp_path) == f"smated {__version__}\n"
    source = clone / "smated"
    assert installed_files(tmp_path) == {file.relative_to(source) for file in source.rglob("*.py")}
