"""The kinds of object that are asked for as plain JSON, so that no field of a later Kubernetes is lost."""

from lightkube.generic_resource import create_global_resource, create_namespaced_resource

CHECKPOINTS = create_namespaced_resource("tardis.internal", "v1alpha1", "Checkpoint", "checkpoints")
JOBS = create_namespaced_resource("batch", "v1", "Job", "jobs")
DEPLOYMENTS = create_namespaced_resource("apps", "v1", "Deployment", "deployments")
REPLICA_SETS = create_namespaced_resource("apps", "v1", "ReplicaSet", "replicasets")
STATEFUL_SETS = create_namespaced_resource("apps", "v1", "StatefulSet", "statefulsets")
WEBHOOKS = create_global_resource(
    "admissionregistration.k8s.io", "v1", "MutatingWebhookConfiguration", "mutatingwebhookconfigurations"
)
