# Stateless pods that make the shards one server, behind the party's public URL.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
nameSuffix: -front
labels:
  - includeSelectors: true
    pairs:
      app.kubernetes.io/component: front
resources:
  - ../../base
  - deployment.yaml
  - load-balancer.yaml
patches:
  - patch: |
      {$patch: delete, apiVersion: apps/v1, kind: StatefulSet, metadata: {name: tpir}}
