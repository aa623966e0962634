"""Which engine runs, and what is said when the compiled one cannot."""

import os
import subprocess
import sys

import pytest

from smated.core.engine.choice import INTERFACE, choose
from smated.errors import UserError
from tests.engine.twins import require_native


@pytest.fixture
def install(monkeypatch, tmp_path):
    """Puts a module with this text in the place of the compiled engine; None takes that away."""

    def install(text):
        monkeypatch.setitem(sys.modules, "smated_native", None)
        if text is not None:
            del sys.modules["smated_native"]
            (tmp_path / "smated_native.py").write_text(text)
            monkeypatch.syspath_prepend(tmp_path)

    return install


@pytest.mark.parametrize(("forced", "name"), [("", "native"), ("native", "native"), ("python", "python")])
def test_one_that_matches_runs_unless_python_is_forced(install, forced, name):
    install(f"INTERFACE = {INTERFACE}")
    assert choose(forced) == (name, "")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "is not installed"),
        (f"INTERFACE = {INTERFACE + 1}", "another version"),
        ("", "another version"),
        ("raise ImportError('wrong ELF class')", "wrong ELF class"),
    ],
)
def test_one_that_cannot_run_is_a_note_unless_it_was_forced(install, text, cause):
    install(text)
    assert choose("").name == "python"
    assert cause in choose("").note
    assert choose("python") == ("python", "")
    with pytest.raises(UserError, match=f"{cause}.*pip install"):
        choose("native")


def test_an_unknown_name_is_refused():
    with pytest.raises(UserError, match=r"'rust'.*native or python"):
        choose("rust")


def test_a_daemon_on_the_compiled_engine_loads_neither_numpy_nor_metrics_that_nobody_asked_for():
    require_native()
    script = "import sys, smated.daemon; print(*sys.modules)"
    environment = os.environ | {"SMATED_ENGINE": "native"}
    loaded = set(subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).split())
    assert "smated_native" in loaded
    assert not loaded & {"numpy", "prometheus_client"}
