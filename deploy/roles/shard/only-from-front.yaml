- op: add
  path: /spec/ingress/0/from
  value:
    - podSelector:
        matchExpressions:
          - {key: app.kubernetes.io/component, operator: In, values: [front]}
