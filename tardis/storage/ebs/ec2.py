"""EC2's API, called as this instance, with one deadline for all calls and waits together."""

from __future__ import annotations

import contextlib
import random
import time
from collections.abc import Collection
from typing import Any

from tardis import log
from tardis.cloud import metadata
from tardis.errors import Reason, StorageError
from tardis.linux.process import Deadline
from tardis.settings import Settings

# The code of a call that may or may not have been carried out, and is worth another try.
UNSURE = "Unsure"
_THROTTLED = "RequestLimitExceeded", "Throttling", "SnapshotCreationPerVolumeRateExceeded"
_DENIED = "UnauthorizedOperation", "AccessDenied", "AccessDeniedException", "OptInRequired"
_BAD_CREDENTIALS = "AuthFailure", "InvalidClientTokenId", "SignatureDoesNotMatch", "RequestExpired"
_SHORTEST_CALL, _LONGEST_CALL = 4, 10
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 3


class Ec2Error(StorageError):
    reason = "ebs_failed"
    code = ""


class Patience(Deadline):
    """The time that one attach or detach has for all its waits."""

    def __init__(self, seconds: float) -> None:
        super().__init__(seconds)
        self._what, self._since, self._told = "", 0.0, False

    def waited(self, what: str) -> float:
        return self.elapsed - self._since if what == self._what else 0

    def pause(self, what: str) -> None:
        """Sleep before the next look at `what`, the longer the longer it takes, or raise if time is up."""
        if not self.left:
            raise self.spent(what)
        if what != self._what:
            self._what, self._since, self._told = what, self.elapsed, False
        if self.waited(what) > 5 and not self._told:
            log.info("ebs.waiting", f"waiting for {what}")
            self._told = True
        self.sleep(self.waited(what) / 4)

    def spent(self, what: str) -> StorageError:
        hint = "Try again: a retry carries on from here"
        message = f"still waiting for {what} after {self.seconds:g}s"
        return StorageError(message, hint=hint, reason=Reason.EBS_PENDING)

    def sleep(self, seconds: float) -> None:
        # Nodes that were preempted together must not call in step.
        time.sleep(min(min(_FIRST_PAUSE + seconds, _LONGEST_PAUSE) * random.uniform(0.7, 1), self.left))


class Ec2:
    def __init__(self, settings: Settings, patience: Patience) -> None:
        _require_boto3()
        self.patience = patience
        imds = metadata.Imds(metadata.url(settings))
        self.instance, self.zone, region = _identity(imds)
        self._client = _client(settings, imds, region, patience)
        self._skew = 0.0

    @property
    def now(self) -> float:
        """By EC2's clock, which every node shares."""
        return time.time() + self._skew

    def call(self, action: str, **parameters: object) -> dict[str, Any]:
        """Repeats a call that was throttled or got no answer."""
        start = self.patience.elapsed
        while True:
            try:
                return self.once(action, **parameters)
            except Ec2Error as error:
                if error.code != UNSURE or not self.patience.left:
                    raise
                log.debug("ebs.retrying", error.message)
            self.patience.sleep(self.patience.elapsed - start)

    def attempt(self, action: str, excused: Collection[str], **parameters: object) -> bool:
        """Whether the call succeeded. With an `excused` code or no answer, look again before another try."""
        try:
            self.once(action, **parameters)
        except Ec2Error as error:
            if error.code not in (UNSURE, *excused) or (error.code == UNSURE and not self.patience.left):
                raise
            log.debug("ebs.retrying", error.message)
            return False
        return True

    def once(self, action: str, **parameters: object) -> dict[str, Any]:
        from botocore import exceptions, parsers, xform_name

        try:
            reply: dict[str, Any] = getattr(self._client, xform_name(action))(**parameters)
        except exceptions.ClientError as error:
            said = error.response.get("Error", {})
            status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
            code = said.get("Code") or str(status)
            raise _refusal(action, code, said.get("Message") or "", status) from None
        except (exceptions.ConnectionError, exceptions.HTTPClientError, parsers.ResponseParserError) as error:
            raise _unsure(f"EC2 did not answer {action}: {str(error)[:300]}") from None
        except exceptions.BotoCoreError as error:
            raise Ec2Error(f"{action} could not be sent: {error}") from None
        if sent := metadata.http_time(reply["ResponseMetadata"]["HTTPHeaders"].get("date")):
            self._skew = sent - time.time()
        return reply

    def describe(
        self, action: str, key: str, filters: dict[str, str], **more: object
    ) -> list[dict[str, Any]]:
        more["Filters"] = [{"Name": name, "Values": [value]} for name, value in filters.items()]
        found = []
        while True:
            page = self.call(action, **more)
            # Taking a proxy's own page for an empty list would start the job afresh on a second volume.
            if key not in page:
                raise Ec2Error(f"the answer to {action} is not EC2's", hint="Check ec2_url and any proxy")
            found += page[key]
            if not page.get("NextToken"):
                return found
            more["NextToken"] = page["NextToken"]


def _refusal(action: str, code: str, text: str, status: int) -> Ec2Error:
    text = text.partition(" Encoded authorization failure message")[0][:500].rstrip(". ")
    if code in _DENIED:
        hint = f"Allow ec2:{action} to this instance's role: docs/storage.md has the policy"
        error = Ec2Error(f"EC2 denied {action}: {text}", hint=hint, reason="ebs_denied")
    elif code in _BAD_CREDENTIALS:
        hint = "Check the instance's role, any keys in /root/.aws, and the node's clock"
        error = Ec2Error(f"EC2 rejected this node's credentials: {text}", hint=hint, reason="ebs_credentials")
    # A gateway that has lost its backend answers 404 with no code.
    elif code in (*_THROTTLED, "404") or (status >= 500 and not code.startswith("Insufficient")):
        return _unsure(f"EC2 could not serve {action}: {code}: {text}")
    else:
        error = Ec2Error(f"EC2 refused {action}: {code}: {text}")
    error.code = code
    return error


def _unsure(message: str) -> Ec2Error:
    hint = "Check that this node can reach EC2's API, and try again: a retry carries on from here"
    error = Ec2Error(message, hint=hint, reason="ebs_unreachable")
    error.code = UNSURE
    return error


def _require_boto3() -> None:
    try:
        import boto3  # noqa: F401
    except ImportError as error:
        raise StorageError(
            f"managed EBS needs boto3, which cannot be imported: {error}",
            hint="Install Tardis with its extra: tardis-runc[ebs]",
            reason="ebs_no_boto3",
        ) from None


def _ask(imds: metadata.Imds, path: str) -> metadata.Reply:
    """The service throttles an instance that asks a lot, so one failure proves nothing."""
    for pause in 0.1, 0.5:
        with contextlib.suppress(metadata.MetadataError):
            if (reply := imds.get(path)).status in (200, 404):
                return reply
        time.sleep(pause)
    return imds.get(path)


def _identity(imds: metadata.Imds) -> list[str]:
    try:
        reply = _ask(imds, "dynamic/instance-identity/document")
        return _words(reply, "instanceId", "availabilityZone", "region")
    except metadata.MetadataError as error:
        raise StorageError(
            f"managed EBS needs an EC2 instance, and this machine does not seem to be one: {error.message}",
            hint="Use TARDIS_NETWORKFS_HOST_PATH here, or check the metadata_url setting",
            reason="ebs_not_ec2",
        ) from None


def _role_credentials(imds: metadata.Imds) -> dict[str, Any]:
    try:
        role = _ask(imds, "meta-data/iam/security-credentials/").text().partition("\n")[0]
        reply = _ask(imds, f"meta-data/iam/security-credentials/{role}")
    except metadata.MetadataError as error:
        raise _no_credentials(error.message) from None
    try:
        key, secret, token = _words(reply, "AccessKeyId", "SecretAccessKey", "Token")
    except metadata.MetadataError:
        # Its message quotes the reply, which may hold a secret.
        raise _no_credentials(f"the metadata service gave no keys for the role {role}") from None
    return {"aws_access_key_id": key, "aws_secret_access_key": secret, "aws_session_token": token}


def _no_credentials(why: str) -> StorageError:
    return StorageError(
        f"this node has no AWS credentials: {why}",
        hint="Give the instance a role with the policy in docs/storage.md",
        reason="ebs_credentials",
    )


def _words(reply: metadata.Reply, *keys: str) -> list[str]:
    document = reply.json()
    words = [word for key in keys if isinstance(word := document.get(key), str) and word]
    if len(words) < len(keys):
        raise reply.unexpected()
    return words


def _client(settings: Settings, imds: metadata.Imds, region: str, patience: Patience) -> Any:
    import boto3
    import botocore.config
    import botocore.exceptions
    import botocore.session

    timeout = min(max(patience.seconds, _SHORTEST_CALL), _LONGEST_CALL)
    config = botocore.config.Config(
        connect_timeout=timeout / 2,
        read_timeout=timeout,
        # Its own retries know no deadline, and would repeat a delete without looking again.
        retries={"total_max_attempts": 1},
    )
    session = botocore.session.get_session()
    session.set_config_variable("ec2_metadata_service_endpoint", metadata.url(settings))
    session.set_config_variable("defaults_mode", "legacy")
    try:
        # botocore would ask for the role's keys through a proxy that the engine's environment names.
        session.get_component("credential_provider").remove("iam-role")
        keys = {} if session.get_credentials() else _role_credentials(imds)
        return boto3.Session(botocore_session=session).client(
            "ec2", region_name=region, endpoint_url=settings.ec2_url, config=config, **keys
        )
    except (botocore.exceptions.BotoCoreError, botocore.exceptions.ClientError, ValueError) as error:
        raise StorageError(
            f"this node's AWS configuration cannot be used: {error}",
            hint="Check /root/.aws, the engine's AWS_ variables and the ec2_url setting",
            reason="ebs_credentials",
        ) from None
