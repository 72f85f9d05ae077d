# The group's name inside the cluster.
apiVersion: v1
kind: Service
metadata:
  name: tpir
spec:
  selector:
    app.kubernetes.io/name: tpir
  ports:
    - {name: public, port: 7000, targetPort: public}
    - {name: admin, port: 7001, targetPort: admin}
