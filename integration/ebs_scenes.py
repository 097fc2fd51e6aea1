"""Steps that the tests of the EBS provider share."""

import pytest

from integration.testbed.ec2 import Refused


def park(instance, name, text="42", **options):
    """Leave the job a volume with something on it that no instance has attached."""
    instance.do("attach", name, **options)
    instance.file(name).write_text(text)
    instance.do("detach", name, **options)


def read(instance, name, **options):
    """What the job's volume holds. It is detached again."""
    instance.do("attach", name, **options)
    text = instance.file(name).read_text()
    instance.do("detach", name, **options)
    return text


def refused(instance, action, name, **options):
    with pytest.raises(Refused) as caught:
        instance.do(action, name, **options)
    return str(caught.value)


def stall(cloud, instance, name, kind, awaited, release=True, **options):
    """Let tries run out of time until one does so at the step that is held."""
    cloud.hold(kind)
    for seconds in 1, 2, 4, 8, 16:
        said = refused(instance, "attach", name, ebs_wait=seconds, **options)
        assert "a retry carries on" in said
        if awaited in said:
            return release and cloud.hold()
    pytest.fail(said)


def orphans(instance, name):
    return [each for each in instance.do("find") if each["job"]["name"] == name]
