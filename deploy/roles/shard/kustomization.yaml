# The replicas of one shard. An overlay names it and gives it the label tpir-shard.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
nameSuffix: -shard
labels:
  - includeSelectors: true
    pairs:
      app.kubernetes.io/component: shard
resources:
  - ../../base
patches:
  - path: statefulset.yaml
  - target: {kind: NetworkPolicy}
    path: only-from-front.yaml
