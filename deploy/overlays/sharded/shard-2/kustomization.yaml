apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
nameSuffix: "-2"
labels:
  - includeSelectors: true
    pairs:
      tpir-shard: "2"
resources:
  - ../../../roles/shard
