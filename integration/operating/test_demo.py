"""The demo that the README opens with."""

from integration import demo


def test_the_demo_shows_one_token(capsys):
    assert demo.main([]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines() if line.startswith("    token")]
    assert len(lines) >= 8 and len({words[1] for words in lines}) == 1
