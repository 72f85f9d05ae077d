apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
nameSuffix: "-3"
labels:
  - includeSelectors: true
    pairs:
      tpir-shard: "3"
resources:
  - ../../../roles/shard
