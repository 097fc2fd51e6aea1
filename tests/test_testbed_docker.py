"""No container of a test is told of a resolver outside its node."""

import ipaddress
import json
from unittest import mock

from integration.testbed.docker import Docker


def test_docker_is_given_a_loopback_resolver():
    Docker(node := mock.Mock(), {"debug": True})
    path, text = node.write.call_args.args
    resolvers = json.loads(text)["dns"]
    assert path == "/etc/docker/daemon.json"
    assert resolvers and all(ipaddress.ip_address(each).is_loopback for each in resolvers)
