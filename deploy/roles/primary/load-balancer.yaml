# The URL that other parties follow. Leave it out if none does.
apiVersion: v1
kind: Service
metadata:
  name: tpir-public
spec:
  type: LoadBalancer
  selector:
    app.kubernetes.io/name: tpir
  ports:
    - {name: https, port: 443, targetPort: public}
