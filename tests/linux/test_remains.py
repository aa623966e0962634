"""The record of what outlasts a daemon is found again, whatever has become of the file."""

from ipaddress import ip_network

import pytest

from smated.config import loader
from smated.linux.routing.remains import Remains, forget, number_of, recall, record, recorded_numbers


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(loader, "STATE_DIRECTORY", tmp_path / "default")
    return tmp_path / "site.toml"


def remains(file):
    return Remains(number_of(file), frozenset(map(ip_network, ("0.0.0.0/0", "fd60::/64"))), frozenset(["a"]))


def test_it_is_found_without_the_file_and_only_for_that_file(file, tmp_path):
    record(remains(file), tmp_path / "elsewhere")
    assert recall(file) == remains(file)
    assert recall(tmp_path / "other" / file.name) is None
    assert recorded_numbers() == {number_of(file)}
    forget(number_of(file))
    assert not list(tmp_path.rglob("guard-*"))


def test_it_is_found_by_a_file_that_still_names_its_place(file, tmp_path):
    loader.STATE_DIRECTORY.touch()  # so that nothing can be made there
    record(remains(file), tmp_path / "elsewhere")
    file.write_text('[tunnel]\nruotes = 1\n[monitor]\nstate_dir = "elsewhere"')
    assert recall(file) == remains(file)
    record(Remains(number_of(file)), tmp_path / "elsewhere")
    assert recall(file) is None


@pytest.mark.parametrize("text", ["", "[]", '{"version": 1}', '{"version": 2, "drop": [], "nat": []}'])
def test_one_that_is_damaged_or_of_a_later_version_is_not_guessed_at(file, tmp_path, text):
    record(remains(file), tmp_path / "state")
    [stored] = (tmp_path / "state").iterdir()
    stored.write_text(text)
    assert recall(file) is None
    record(remains(file), tmp_path / "state")
    assert recall(file) == remains(file)
