"""Write the man page and the shells' completions into a `share` folder, from the commands' own parsers."""

import argparse
import sys
from pathlib import Path

import shtab
from argparse_manpage.manpage import Manpage

from smated import __version__
from smated.cli.main import COMMANDS, make_parser

COMPLETIONS = {
    "bash": "bash-completion/completions/smated",
    "zsh": "zsh/vendor-completions/_smated",
    "fish": "fish/vendor_completions.d/smated.fish",
}


def mark_paths(parser):
    """Tell shtab which arguments name files and folders."""
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                mark_paths(command)
        elif action.type is Path:
            action.complete = shtab.DIRECTORY if action.dest == "directory" else shtab.FILE


def man_page(parser):
    facts = {
        "version": __version__,
        "description": "multipath tunnel that loses no packet when links fail",
        "manual_title": "User Commands",
        "include": Path(__file__).with_name("smated.1.in"),
    }
    return str(Manpage(parser, facts, format="single-commands-section"))


def main(share):
    parser = make_parser(COMMANDS)
    mark_paths(parser)
    texts = {place: shtab.complete(parser, shell) + "\n" for shell, place in COMPLETIONS.items()}
    texts["man/man1/smated.1"] = man_page(parser)
    for place, text in texts.items():
        Path(share, place).parent.mkdir(parents=True, exist_ok=True)
        Path(share, place).write_text(text)


if __name__ == "__main__":
    main(*sys.argv[1:])
