apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tpir
spec:
  template:
    spec:
      containers:
        - name: tpir
          env:
            - name: SHARD_INDEX
              valueFrom:
                fieldRef: {fieldPath: "metadata.labels['tpir-shard']"}
            - name: SHARD_COUNT
              valueFrom:
                configMapKeyRef: {name: tpir-party, key: shard-count}
            - {name: TPIR_SHARD, value: $(SHARD_INDEX)/$(SHARD_COUNT)}
