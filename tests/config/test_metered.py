"""A metered link that a number for `protect` keeps busy draws a warning."""

import pytest

SIM = "metered = true"
BACKUP = 'role = "backup"'


def warnings(files, paths, tunnel="", traffic=""):
    """Of a site with one line and those further paths."""
    tables = [
        f'[[path]]\nname = "wan{number}"\nremote = "hub.test:7447"\ninterface = "wan{number}"\n{keys}\n'
        for number, keys in enumerate(paths, 2)
    ]
    return files.load(files.site(tunnel=tunnel, traffic=f"dscp = [46]\n{traffic}") + "".join(tables)).warnings


@pytest.mark.parametrize(
    ("paths", "protect", "count"),
    [
        ([SIM], "", 1),
        ([f"{SIM}\n{BACKUP}"], "protect = 1", 1),
        (["", f'{SIM}\nrole = "protection"'], "protect = 1", 1),
        (["", SIM], "protect = 2", 1),
        ([SIM, f"{SIM}\n{BACKUP}"], "protect = 1", 1),
        (["", SIM], "protect = 1", 0),
        ([BACKUP, f"{SIM}\n{BACKUP}"], "protect = 1", 0),
        ([SIM], "protect = 0", 0),
        ([SIM], 'protect = "auto"', 0),
        ([f'{SIM}\nrole = "last-resort"'], "protect = 1", 0),
    ],
)
def test_only_a_link_that_protection_always_needs_draws_it(files, paths, protect, count):
    given = warnings(files, paths, protect)
    assert len(given) == count
    assert all(
        words in each for each in given for words in ("paid for all the time", '"auto"', '"last-resort"')
    )


def test_a_class_with_its_own_number_is_named_unless_it_asks_for_the_link(files):
    (warning,) = warnings(files, [SIM], 'protect = "auto"', "protect = 1")
    assert 'protect = 1 in class "voice"' in warning
    assert not warnings(files, [SIM], 'protect = "auto"', 'protect = 1\npaths = ["dsl", "wan2"]')
