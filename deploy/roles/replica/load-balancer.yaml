# The party's public URL. TLS ends in the pods, so that the balancer sees no query.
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
