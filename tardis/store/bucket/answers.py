"""What an error of the bucket's library means.

Its text can hold a signed URL or a server's echo of a key, so only a status and a code pass. It also holds
the job's name, so each pattern here has a character that no key can have.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from tardis.errors import Reason, StorageError

_ABSENT = "NoSuchKey", "BlobNotFound"
_EXPIRED = "ExpiredToken", "InvalidToken", "TokenRefreshRequired"
_NO_BUCKET = "NoSuchBucket", "ContainerNotFound"
_ASKS_FOR_CREDENTIALS = re.compile(r"token request|credential error|\?Action=AssumeRole|//169\.254\.170\.")
# A bulk delete succeeds as a request, and reports each key by itself: S3 with a code, Azure with a status.
_OF_ONE_KEY = re.compile(r"\(code: (?:(\d{3})|([A-Za-z.]{1,60}))\)")


class Answer(NamedTuple):
    # 0 if the server gave none.
    status: int
    code: str
    text: str

    @classmethod
    def of(cls, error: Exception) -> Answer:
        text = str(error).partition("Debug source:")[0]
        if found := re.search(r"status code: (\d{3})", text):
            code = re.search(r"<Code>([A-Za-z.]{1,60})</Code>", text)
            return cls(int(found[1]), code[1] if code else "", text)
        if found := _OF_ONE_KEY.search(text):
            return cls(int(found[1] or (403 if found[2] == "AccessDenied" else 0)), found[2] or "", text)
        return cls(0, "", text)

    @property
    def is_absent(self) -> bool:
        """A gateway that has lost its backend answers 404 too, but with no code."""
        return self.code in _ABSENT

    @property
    def is_refusal(self) -> bool:
        """Of a condition or a range."""
        return self.status in (409, 412, 416) or "Wanted range starting at" in self.text

    def failure(self, url: str, verb: str) -> StorageError:
        (status, code, text), where = self, f"the bucket {url}"
        said = f"{status or ''} {code}".strip()
        if _ASKS_FOR_CREDENTIALS.search(text):
            return no_credentials(f"their service {f'answered {said}' if said else 'did not answer'}", status)
        if code in _NO_BUCKET:
            hint = "Create it, or correct its URL"
            return StorageError(f"{where} does not exist", hint=hint, reason=Reason.STORAGE_MISSING)
        if code in _EXPIRED:
            hint = "Put new ones in store_env_file, or use the instance's role"
            message = f"the credentials for {where} have expired"
            return StorageError(message, hint=hint, reason=Reason.BUCKET_DENIED)
        if status in (401, 403):
            hint = "Check this node's credentials and clock, and give it the permissions in docs/storage.md"
            return StorageError(f"{where} denied a {verb} ({said})", hint=hint, reason=Reason.BUCKET_DENIED)
        if "Received redirect" in text or code in ("PermanentRedirect", "AuthorizationHeaderMalformed"):
            hint = "Set AWS_REGION in store_env_file"
            return StorageError(f"{where} is in another region", hint=hint, reason="bad_setting")
        if "builder error" in text:
            hint = "An endpoint is a URL, and one with http:// needs AWS_ALLOW_HTTP=true"
            return StorageError(f"the endpoint of {where} cannot be used", hint=hint, reason="bad_setting")
        if status == 501:
            return unsafe(url)
        if status == 404:
            message = f"{where} answered a {verb} with {said}, which does not show that anything is absent"
            return StorageError(message, hint="Check its endpoint, and any gateway in front of it")
        if said:
            return StorageError(f"{where} answered a {verb} with {said}", hint="Try again later")
        hint = "Check the network and the endpoint, or raise store_timeout"
        return StorageError(f"{where} did not answer a {verb}", hint=hint, reason=Reason.STORAGE_STALLED)


def no_credentials(why: str, status: int) -> StorageError:
    """A service that is silent, busy or broken may have them in a moment."""
    is_final = 400 <= status < 500 and status not in (408, 410, 429)
    return StorageError(
        f"this node found no credentials for its bucket: {why}",
        hint="Give the instance a role, or put credentials in store_env_file",
        reason=Reason.BUCKET_DENIED if is_final else Reason.STORAGE_UNAVAILABLE,
    )


def unsafe(url: str) -> StorageError:
    return StorageError(
        f"the bucket {url} does not enforce conditional writes, so a job could run twice",
        hint="Use a server that honours If-Match and If-None-Match",
        reason="bucket_unsafe",
    )
