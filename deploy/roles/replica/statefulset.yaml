apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tpir
spec:
  template:
    spec:
      volumes:
        - name: tls
          secret: {secretName: tpir-tls}
