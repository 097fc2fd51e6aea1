"""Matching the two ends of a connection."""

import pytest

from tardis.errors import CheckpointError
from tardis.group.links import End, MemberLink, pair

CLIENT, SERVER = End(1, 40000, 80, 2**32 - 5, 7, True), End(2, 8080, 40000, 7, 2**32 - 5, True)
OUTSIDE = End(3, 40001, 443, 10**9, 2 * 10**9, True)


def test_ends_are_matched_through_a_service_and_those_to_the_outside_are_not():
    assert pair([[CLIENT, OUTSIDE], [SERVER]], "ab") == (
        (MemberLink(1, 1, 40000, 8080),),
        (MemberLink(2, 0, 8080, 40000),),
    )


@pytest.mark.parametrize("change", [{"sent": 9}, {"received": 2**32 - 6}, {"received": 3}])
def test_bytes_on_their_way_refuse_the_checkpoint(change):
    with pytest.raises(CheckpointError, match="on its way"):
        pair([[CLIENT], [SERVER._replace(**change)]], "ab")


def test_two_connections_that_differ_only_in_their_addresses_get_other_ports():
    second = CLIENT._replace(inode=4, sent=10**8), SERVER._replace(inode=5, received=10**8)
    ours, theirs = pair([[CLIENT, second[0]], [SERVER, second[1]]], "ab")
    assert [each.port for each in ours] == [each.peer_port for each in theirs] == [40000, 40001]


def test_ipv6_follows_only_within_one_network():
    ends = [[each._replace(is_ipv4=False)] for each in (CLIENT, SERVER)]
    assert pair(ends, "ab") == ((), ()) and all(pair(ends, "aa"))
