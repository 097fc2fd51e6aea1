"""Memory is streamed only from the releases of CRIU whose protocol is known."""

import pytest

from tardis.criu import page_server, program
from tardis.settings import Settings


@pytest.mark.parametrize(
    ("git_id", "streams"), [(None, True), ("v4.2", True), ("v4.2-31-g1a2b3c4", False), ("1a2b3c4", False)]
)
def test_a_build_from_git_does_not_pass_for_the_release_before_it(tmp_path, git_id, streams):
    (criu := tmp_path / "criu").write_text(
        "#!/bin/sh\necho Version: 4.2\n" + f"echo GitID: {git_id}\n" * bool(git_id)
    )
    criu.chmod(0o755)
    assert (program.version(Settings(criu=criu)) in page_server.KNOWN_VERSIONS) == streams
    assert program.fault(Settings(criu=criu)) is None
