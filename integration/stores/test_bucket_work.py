"""The work directory of a job whose store is a bucket. It lies on the node, and a crash leaves it there."""

import hashlib

from integration.files.test_saved_files import TIMED, save_and
from integration.stores.test_buckets import WORK, Member
from integration.testbed.node import Node


def test_a_crash_leaves_nothing_for_a_restored_run_or_a_fresh_one(bucket, name):
    with Node("a", bucket.binds) as node:
        job = (engine := Member(node)).begin(name, WORK | TIMED)
        token = job.token()
        job.do("Path('result').write_text('1')")
        save_and(
            engine, name, "Path('result').write_text('2'); Path('large').write_bytes(b'newer' * (4 << 20))"
        )
        assert engine.begin(name, WORK | TIMED).token() == token
        assert job.ask("os.listdir(), Path('result').read_text()") == (["result"], "1")
        [saved] = node.log(name, "restore.wound_back")
        export = f"tardis export --plain --generation {saved['path'].rstrip('/').rpartition('/')[2]} {name} -"
        large = node.sh(f"{export} | tar -xO --wildcards 'mount-*.tar.zst' | tar --zstd -xO ./large | md5sum")
        assert large.stdout.split()[0] == hashlib.md5(b"newer" * (4 << 20)).hexdigest()

        engine.remove(name)
        node.run("tardis", "rm", name)
        assert engine.begin(name, WORK | TIMED).token() != token
        assert job.ask("os.listdir()") == []
        assert node.sh("cat /var/lib/tardis/state/failures/work-*/result").stdout == "1"
