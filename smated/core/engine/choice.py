"""Which engine runs: the compiled one if it is installed and matches, unless one is forced."""

from importlib import import_module
from typing import Literal, NamedTuple

from smated.errors import UserError

INTERFACE = 3  # raised, here and in native/src/lib.rs, whenever a name or its meaning changes
_REMEDY = "Build it with `pip install ./native` in this version's source"


class Choice(NamedTuple):
    name: Literal["native", "python"]
    note: str = ""  # for the log: why the faster one does not run


def choose(forced: str) -> Choice:
    if forced not in ("", "native", "python"):
        raise UserError(f"SMATED_ENGINE is {forced!r}. Set it to native or python, or leave it unset.")
    if forced == "python":
        return Choice("python")
    if not (fault := _native_fault()):
        return Choice("native")
    if forced:
        raise UserError(f"SMATED_ENGINE is native, but the compiled engine {fault}. {_REMEDY}.")
    return Choice("python", f"the compiled engine {fault}, so the slower one in Python runs. {_REMEDY}.")


def _native_fault() -> str | None:
    try:
        native = import_module("smated_native")
    except ModuleNotFoundError:
        return "is not installed"
    except ImportError as error:
        return f"does not load ({error})"
    if getattr(native, "INTERFACE", None) != INTERFACE:
        return "was built for another version of smated"
    return None
