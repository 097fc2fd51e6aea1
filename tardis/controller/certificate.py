"""The webhook's certificate. The first controller makes it, and each tells the API server to trust it."""

from __future__ import annotations

import base64
import datetime
import functools
import ssl

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from lightkube.resources.core_v1 import Secret

from tardis.errors import TardisError
from tardis.kubernetes.api import Api
from tardis.kubernetes.kinds import WEBHOOKS
from tardis.kubernetes.objects import Object
from tardis.linux import libc

# Of the Secret, the Service and the webhooks' configuration.
_NAME = "tardis-controller"
_YEARS = 100


class Certificate:
    def __init__(self, api: Api, namespace: str) -> None:
        self._api, self._namespace = api, namespace

    def context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        both = b"".join(base64.b64decode(self._data[each]) for each in ("tls.crt", "tls.key"))
        with open(libc.memory_file("certificate", both), "rb") as file:
            context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
        return context

    def follow(self) -> None:
        """An upgrade may replace the configuration."""
        ours = {"namespace": None, "fields": {"metadata.name": _NAME}}
        self._api.follow(WEBHOOKS, self._trust, lambda _: None, lambda _: None, **ours)

    def _trust(self, configuration: Object) -> None:
        bundle = {"caBundle": self._data["tls.crt"]}
        hooks = [each | {"clientConfig": each["clientConfig"] | bundle} for each in configuration["webhooks"]]
        if hooks != configuration["webhooks"]:
            self._api.patch(WEBHOOKS, configuration, {"webhooks": hooks})

    @functools.cached_property
    def _data(self) -> dict[str, str]:
        for _ in range(3):
            if not (secret := self._api.get(Secret, self._namespace, _NAME)):
                break
            if secret.get("data", {}).get("tls.crt"):
                return dict(secret["data"])
            self._api.patch(Secret, secret, {"data": _make(f"{_NAME}.{self._namespace}.svc")})
        raise TardisError(f"the chart's Secret {_NAME} is missing, or keeps changing", reason="api_failed")


def _make(host: str) -> dict[str, str]:
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, _NAME)])
    span = now - datetime.timedelta(days=1), now + datetime.timedelta(days=365 * _YEARS)
    builder = x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), *span)
    signed = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName(host)]), False).sign(
        key, hashes.SHA256()
    )
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return {
        "tls.crt": base64.b64encode(signed.public_bytes(pem)).decode(),
        "tls.key": base64.b64encode(secret).decode(),
    }
