apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
nameSuffix: "-0"
labels:
  - includeSelectors: true
    pairs:
      tpir-shard: "0"
resources:
  - ../../../roles/shard
