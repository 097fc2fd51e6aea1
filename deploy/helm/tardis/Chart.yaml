apiVersion: v2
name: tardis
description: Pods that outlive their node, with their memory and files
type: application
# Both are tardis.__version__, as a test checks. appVersion is the image's tag.
version: 0.2.0
appVersion: "0.2.0"
kubeVersion: ">=1.30.0-0"
