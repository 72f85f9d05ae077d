apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tpir
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: tpir
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: public
    # The admin API and the metrics. These are expressions because kustomize would add a role's
    # labels to matchLabels.
    - ports:
        - port: admin
      from:
        - podSelector:
            matchExpressions:
              - {key: tpir-admin, operator: In, values: ["true"]}
        - namespaceSelector:
            matchExpressions:
              - {key: kubernetes.io/metadata.name, operator: In, values: [monitoring]}
