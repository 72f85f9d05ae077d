# A group of equal servers that follow a primary. Each role renames it and patches what differs.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - statefulset.yaml
  - service.yaml
  - disruption-budget.yaml
  - network-policy.yaml
