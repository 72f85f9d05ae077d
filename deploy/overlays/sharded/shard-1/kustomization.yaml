apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
nameSuffix: "-1"
labels:
  - includeSelectors: true
    pairs:
      tpir-shard: "1"
resources:
  - ../../../roles/shard
