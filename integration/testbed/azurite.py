"""Azurite, Microsoft's emulator of Azure Blob, on the loopback of a node of its own."""

import base64
import email.utils
import hashlib
import hmac
from pathlib import Path

from integration.testbed import cache, conda
from integration.testbed.cache import TestbedError
from integration.testbed.node import wait_for

PACKAGES = "nodejs=22", "azurite@3.35.0"
URL, ACCOUNT = "az://jobs", "tardis"
KEY = base64.b64encode(b"a key for tests only").decode()
ENDPOINT = f"http://127.0.0.1:10000/{ACCOUNT}"
VARIABLES = {
    "AZURE_STORAGE_ACCOUNT_NAME": ACCOUNT,
    "AZURE_STORAGE_ACCOUNT_KEY": KEY,
    "AZURE_STORAGE_ENDPOINT": ENDPOINT,
    "AZURE_ALLOW_HTTP": "true",
}


def layer() -> Path:
    def build(layer: Path) -> None:
        conda.create(prefix := layer / "opt/azurite", PACKAGES[0])
        npm = "npm", "install", "--global", f"--prefix={prefix}", f"--cache={cache.directory('npm')}"
        quiet = "--ignore-scripts", "--no-audit", "--no-fund", "--no-update-notifier"
        cache.run_tool("env", f"PATH={prefix}/bin:/usr/bin:/bin", *npm, *quiet, PACKAGES[1])

    return cache.cached("azurite", PACKAGES, build)


def serve(node):
    """Start it, with one empty container, on a node that has `layer`. Returns its process."""
    server = node.spawn(
        *(
            "env",
            f"AZURITE_ACCOUNTS={ACCOUNT}:{KEY}",
            "/opt/azurite/bin/node",
            "/opt/azurite/bin/azurite-blob",
        ),
        *("--blobHost", "127.0.0.1", "--inMemoryPersistence", "--silent"),
        *("--disableTelemetry", "--skipApiVersionCheck"),
    )

    def make_container() -> bool:
        if server.poll() is not None:
            raise TestbedError(f"Azurite exited:\n{server.output()[-4000:]}")
        headers = [f"x-ms-date:{email.utils.formatdate(usegmt=True)}", "x-ms-version:2021-08-06"]
        # The verb, eleven standard headers that this request lacks, Azure's own, and the resource.
        signed = "\n".join(["PUT", *[""] * 11, *headers, f"/{ACCOUNT}/{ACCOUNT}/jobs", "restype:container"])
        signature = base64.b64encode(hmac.digest(base64.b64decode(KEY), signed.encode(), hashlib.sha256))
        headers.append(f"Authorization: SharedKey {ACCOUNT}:{signature.decode()}")
        flags = [f"-H{each}" for each in headers]
        address = f"{ENDPOINT}/jobs?restype=container"
        return not node.run("curl", "-sSfm30", "-XPUT", *flags, address, check=False).returncode

    wait_for(make_container, "Azurite to make a container", 120)
    return server
