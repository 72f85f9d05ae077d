apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tpir
spec:
  # Never more: two primaries would each take some of the writes.
  replicas: 1
  template:
    spec:
      containers:
        - name: tpir
          env:
            - {name: TPIR_STORE_ONLY, value: "true"}
            - {name: TPIR_REPLICATION_TOKEN_FILE, value: /secrets/replication/token}
            - {name: TPIR_SHUTDOWN_DELAY, value: "0"}
            - {name: TPIR_FOLLOW, $patch: delete}
            - {name: TPIR_FOLLOW_CA, $patch: delete}
            - {name: TPIR_FOLLOW_TOKEN_FILE, $patch: delete}
          resources:
            requests: {cpu: 500m, memory: 2Gi}
            limits: {memory: 2Gi}
