"""The package is built only with a CRIU from which Tardis can stream."""

import pytest

from deploy.package import criu
from integration.testbed import cache

STATUS = "Package: crit\nVersion: 4.2-1\n\nPackage: criu\nStatus: install ok installed\nVersion: {}\n\n"


@pytest.mark.parametrize("version", ["4.1.1-1", "4.3-1", "4.2+git20260101-1", "4.2.10-1"])
def test_any_other_criu_is_refused(version):
    criu.check_version(STATUS.format("4.2.1-2+b1"))
    with pytest.raises(cache.TestbedError, match="the package needs 4"):
        criu.check_version(STATUS.format(version))
