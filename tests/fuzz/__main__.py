"""Fuzz the parsers with atheris: `python -m tests.fuzz [--seconds N] [TARGET ...]`.

Corpora grow in .cache/fuzz, where an input that fails is kept too.
For a target that reuses its tunnel, so are the inputs before it, as one.
Add that to its target's seeds, which `make test` runs.
"""

import argparse
import subprocess
import sys

import atheris

from tests.fuzz.reuse import CACHE


def fuzz(name, seconds):
    with atheris.instrument_imports(include=["smated"]):
        from tests.fuzz.targets import TARGETS

    target = next(each for each in TARGETS if each.__name__ == name)
    corpus = CACHE / name
    corpus.mkdir(parents=True, exist_ok=True)
    for index, seed in enumerate(TARGETS[target]):
        (corpus / f"seed-{index}").write_bytes(seed)
    options = [f"-max_total_time={seconds}", "-timeout=20", f"-artifact_prefix={CACHE}/{name}-"]
    atheris.Setup([sys.argv[0], *options, str(corpus)], target)
    atheris.Fuzz()


def fuzz_each(names, seconds):
    """Each in a process of its own, because libFuzzer never returns."""
    from tests.fuzz.targets import TARGETS

    known, failed = [each.__name__ for each in TARGETS], False
    if unknown := set(names) - set(known):
        sys.exit(f"no such target: {', '.join(sorted(unknown))}. There are: {', '.join(known)}")
    for name in names or known:
        command = [sys.executable, "-m", "tests.fuzz", "--child", "--seconds", str(seconds), name]
        done = subprocess.run(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
        )
        lines = done.stdout.splitlines()
        print(f"{name}:", "\n".join(lines[-40:] if done.returncode else lines[-1:]), flush=True)
        failed |= done.returncode != 0
    sys.exit(failed)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("targets", nargs="*")
parser.add_argument("--seconds", type=int, default=60, help="for each target")
parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
arguments = parser.parse_args()
if arguments.child:
    fuzz(arguments.targets[0], arguments.seconds)
fuzz_each(arguments.targets, arguments.seconds)
