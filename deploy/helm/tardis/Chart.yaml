apiVersion: v2
name: tardis
description: Pods that outlive their node, with their memory and files
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.30.0-0"
