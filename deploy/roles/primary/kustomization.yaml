# The one pod that takes writes. It answers no query, so lookups go on while it is down.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
nameSuffix: -primary
labels:
  - includeSelectors: true
    pairs:
      app.kubernetes.io/component: primary
resources:
  - ../../base
  - load-balancer.yaml
patches:
  - path: statefulset.yaml
