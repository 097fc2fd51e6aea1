"""What Tardis's own dumps keep of the node's CRIU configuration."""

from tardis.criu import steering

THEIRS = "# a remark\nlog-file=x\n  log-f x\nleave-stopped\n\ntimeout 30\naction-script /mine\ntcp-close\n"


def test_only_harmless_options_are_kept_and_the_gate_comes_last(tmp_path, logged):
    (tmp_path / "theirs").write_text(THEIRS)
    steering.configure(tmp_path / "ours", str(tmp_path / "theirs"), ["file-locks", steering.Gate.option])
    lines = [line for line in (tmp_path / "ours").read_text().splitlines() if not line.startswith("no-")]
    assert lines == [steering.Gate.option, "timeout 30", "action-script /mine", "file-locks"]
    assert "without leave-stopped, log-f, log-file of" in logged()[0]["message"]


def test_an_engines_own_checkpoint_gets_them_all(tmp_path):
    (tmp_path / "theirs").write_text(THEIRS)
    steering.configure(tmp_path / "ours", str(tmp_path / "theirs"))
    assert (tmp_path / "ours").read_text().strip() == THEIRS.strip()
