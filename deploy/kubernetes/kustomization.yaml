# kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespace.yaml
  - runtimeclass.yaml
  - daemonset.yaml
# The generated name carries a hash, so changed settings roll out node by node.
configMapGenerator:
  - name: tardis-settings
    namespace: tardis
    files: [config.toml]
images:
  - name: tardis-node
    newName: tardis-node # where you pushed the image that `./run package` writes
    newTag: latest
