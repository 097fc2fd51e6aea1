# docs/kubernetes.md explains these.
image:
  # Where you pushed the image that `./run package` writes.
  repository: tardis-node
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

store:
  # s3://, gs:// or az://, and BUCKET/PREFIX.
  url: ""
  # A Secret whose keys are variables such as AWS_ACCESS_KEY_ID. Without one, the node's own role is used.
  credentialsSecret: ""
  # Those that are not secret, such as AWS_REGION.
  variables: {}

encryption:
  # false stores jobs' memory in the clear, and lets whoever can write to the bucket be root on the nodes.
  enabled: true
  # A Secret whose key `keys` has a line of base64 for each 32-byte key. Without one, a chart that has a bucket
  # makes the Secret tardis-key, once. Back it up.
  keySecret: ""

# aws, google or azure: save a node's pods when the cloud is about to take it.
cloud: none

# For each enabled container that does not set them itself.
defaults:
  TARDIS_CHECKPOINT_ON_STOP: "1"
  TARDIS_CHECKPOINT_INTERVAL: 10m
  TARDIS_RESTORE: patient

# Any other node settings. See docs/reference/settings.md.
settings:
  # For jobs that have no workload to go by, such as a bare pod's.
  gc_max_age: 30d

jobs:
  # Give each new Job of this runtime class a podFailurePolicy that ignores disruptions, unless it has one.
  ignoreDisruptions: true

controller:
  replicas: 2
  # How long a pod waits while no node has a CPU and a GPU that its checkpoint fits. It then starts afresh on any.
  cpuWait: 1h
  # It needs no node of Tardis's. Keep it off a pool that is to scale to zero.
  nodeSelector:
    kubernetes.io/os: linux
  tolerations: []

metrics:
  # On all of the node's addresses. Otherwise only on its loopback.
  enabled: true
  port: 9479
  podMonitor:
    enabled: false
    labels: {}
  rules:
    enabled: false
    labels: {}
  # A ConfigMap with a dashboard for Grafana.
  dashboard:
    enabled: true

# The nodes that get Tardis. containerd is restarted once on each.
nodeSelector:
  kubernetes.io/os: linux
tolerations:
  - operator: Exists

# HOST:PORT, for nodes that cannot reach the API server by its Service.
apiServer: ""
