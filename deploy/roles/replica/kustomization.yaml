# Servers that each hold all the data, behind the party's public URL.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
nameSuffix: -replica
labels:
  - includeSelectors: true
    pairs:
      app.kubernetes.io/component: replica
resources:
  - ../../base
  - load-balancer.yaml
patches:
  - path: statefulset.yaml
