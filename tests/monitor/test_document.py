"""The commands read what the daemon wrote, whichever of them is the newer."""

import pytest

from smated.monitor.document import SiteStatus, read_status
from tests.monitor.samples import HUB, SNAPSHOT, document_of, status_of


def test_a_snapshot_is_read_back_as_it_was_written():
    status = status_of(SNAPSHOT)
    assert (status.paths, status.drops, status.device) == (SNAPSHOT.paths, SNAPSHOT.drops, "smate0")
    assert status.classes[0].packets_lost == 27 and not isinstance(status, SiteStatus)
    shop, _ = map(read_status, document_of(HUB))
    assert (shop.site, shop.strangers, shop.paths) == ("shop", HUB.strangers, SNAPSHOT.paths)


def test_keys_of_other_versions_get_defaults_or_are_skipped_but_the_document_stays_as_sent():
    document = document_of(SNAPSHOT) | {"novelty": 1}
    del document["engine"], document["paths"][0]["verdict"], document["classes"][0]["cost"]
    status = read_status(document)
    assert (status.engine, status.paths[0].verdict, status.classes[0].cost) == ("", "sound", 0)
    assert status.document == document


@pytest.mark.parametrize("document", [{}, 7, {"paths": 7}])
def test_what_is_no_status_is_refused(document):
    with pytest.raises(TypeError):
        read_status(document)
