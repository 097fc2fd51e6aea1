"""Programs from Debian, unchanged, through two cycles. Each holds a secret in its own memory alone.

The standard job is the container's first process. It starts the program and is its client.
"""

import secrets

from integration.cycles import cycles
from integration.testbed.node import wait_for

HELPERS = """
import socket, subprocess, urllib.request
def start(*argv, **options):
    return subprocess.Popen(argv, stdin=subprocess.PIPE, text=True, bufsize=1, **options)
def run(*argv, **options):
    done = subprocess.run(argv, capture_output=True, text=True, **options)
    return (done.stdout + done.stderr).strip()
def listens(port):
    with socket.socket() as probe: return not probe.connect_ex(('127.0.0.1', port))
def get(path='/'):
    with urllib.request.urlopen(f'http://127.0.0.1:8080{path}', timeout=30) as reply:
        return reply.read().decode()
"""
NGINX = """
daemon off; worker_processes 2; user www-data; pid /run/nginx.pid; error_log /tmp/error.log;
events {}
http {
    access_log /tmp/access.log;
    client_body_temp_path /tmp; proxy_temp_path /tmp; fastcgi_temp_path /tmp;
    uwsgi_temp_path /tmp; scgi_temp_path /tmp;
    server { listen 8080; location / { return 200 "SECRET $connection"; } }
}
"""
JAVA = """
import com.sun.net.httpserver.HttpServer;
import java.net.InetSocketAddress;
import java.util.concurrent.Executors;
import java.util.concurrent.atomic.AtomicInteger;

public class Server {
    public static void main(String[] arguments) throws Exception {
        var secret = java.util.UUID.randomUUID();
        var count = new AtomicInteger();
        var server = HttpServer.create(new InetSocketAddress(8080), 0);
        server.createContext("/", exchange -> {
            System.gc();
            var body = (secret + " " + count.incrementAndGet()).getBytes();
            exchange.sendResponseHeaders(200, body.length);
            exchange.getResponseBody().write(body);
            exchange.close();
        });
        server.setExecutor(Executors.newFixedThreadPool(4));
        server.start();
    }
}
"""
NODE = """
const secret = require('crypto').randomUUID(), fs = require('fs');
let count = 0;
require('http').createServer(async (request, reply) => {
    await fs.promises.appendFile('/tmp/requests', '.');
    setTimeout(() => reply.end(`${secret} ${++count}`), 1);
}).listen(8080);
"""


def start(containerd, name, flags=()):
    """The arguments of each program below: the job, and its cycles."""
    job = containerd.start_job(name, image="debian", flags=flags)
    job.do(HELPERS)
    return job, cycles(containerd, name, image="debian", flags=flags)


def await_port(job, port):
    wait_for(lambda: job.ask(f"listens({port}) or program.poll() is not None"), f"port {port}", 300)
    assert job.ask("program.poll()") is None


def redis(job, restores):
    job.do("program = start('redis-server', '--save', '', '--enable-debug-command', 'yes', cwd='/tmp')")
    await_port(job, 6379)
    secret = secrets.token_hex()
    job.do(f"""
        run('redis-cli', 'debug', 'populate', '100000'); run('redis-cli', 'set', 'secret', '{secret}')
        blocked = start('redis-cli', 'blpop', 'queue', '0', stdout=subprocess.PIPE)
    """)
    wait_for(lambda: "blocked_clients:1" in job.ask("run('redis-cli', 'info')"), "the client to block")
    digest = job.ask("run('redis-cli', 'debug', 'digest')")
    for _ in restores:
        assert job.ask("run('redis-cli', 'get', 'secret'), run('redis-cli', 'dbsize')") == (secret, "100001")
        assert job.ask("run('redis-cli', 'debug', 'digest')") == digest
    job.do("run('redis-cli', 'rpush', 'queue', 'at last')")
    assert job.ask("blocked.communicate()[0]") == "queue\nat last\n"


def postgresql(job, restores):
    job.do(
        """
        as_postgres = {'user': 'postgres', 'group': 'postgres', 'extra_groups': [], 'cwd': '/tmp'}
        made = run('initdb', '--no-sync', '--auth=trust', '/tmp/db', **as_postgres)
        program = start('postgres', '-D', '/tmp/db', '-k', '/tmp', '-c', 'jit=off', **as_postgres)
        PSQL = 'psql', '--username=postgres', '--quiet', '--tuples-only', '--no-align'
        def query(sql):
            return run(*PSQL, '--host=/tmp', '--command', sql)
        def in_session(sql):
            print(sql, file=session.stdin)
            return session.stdout.readline().strip()
        """,
        timeout=500,
    )
    await_port(job, 5432)
    wait_for(lambda: job.ask("query('select 1')") == "1", "PostgreSQL to be ready")
    job.do("""
        query('create table rows (n int primary key)')
        session = start(*PSQL, '--host=127.0.0.1', stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    """)
    identity = "select pg_backend_pid(), txid_current(), now();"
    begun = job.ask(f"in_session('begin; insert into rows values (0); {identity}')")
    for number in restores:
        assert job.ask(f"in_session('insert into rows values ({number}); {identity}')") == begun
        assert job.ask("query('select count(*) from rows')") == "0"
    assert job.ask("in_session('commit; checkpoint; select 1;')") == "1"
    assert job.ask("query('select n from rows order by n').split()") == ["0", "1", "2"]


def nginx(job, restores):
    secret = secrets.token_hex()
    job.do(f"""
        Path('/tmp/nginx.conf').write_text({NGINX.replace("SECRET", secret)!r})
        program = start('nginx', '-e', 'stderr', '-c', '/tmp/nginx.conf')
    """)
    await_port(job, 8080)
    job.do("os.remove('/tmp/nginx.conf')")
    workers = "Path(f'/proc/{program.pid}/task/{program.pid}/children').read_text().split()"
    wait_for(lambda: len(job.ask(workers)) == 2, "the workers")
    before, connection = job.ask(f"set({workers})"), int(job.ask("get()").split()[1])
    for number in restores:
        assert job.ask("get()") == f"{secret} {connection + number}"  # Counted in shared memory.
        assert job.ask(f"set({workers})") == before
    wait_for(lambda: job.ask("Path('/tmp/access.log').read_text().count('GET')") == 3, "the access log")


def jvm(job, restores):
    _counting_server(job, restores, "java", "/Server.java", JAVA)


def nodejs(job, restores):
    _counting_server(job, restores, "node", "/server.js", NODE)


def _counting_server(job, restores, command, file, source):
    job.do(f"Path('{file}').write_text({source!r}); program = start('{command}', '{file}')")
    await_port(job, 8080)
    secret, _ = job.ask("get()").split()
    for number in restores:
        assert job.ask("get()") == f"{secret} {number + 1}"
