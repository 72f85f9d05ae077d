apiVersion: apps/v1
kind: Deployment
metadata:
  name: application
spec:
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: application
  template:
    metadata:
      labels:
        app.kubernetes.io/name: application
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      initContainers:
        - name: tpir
          # This makes it a sidecar, which starts before the application and stops after it.
          restartPolicy: Always
          image: tpir
          args: [gateway]
          env:
            # The gateway sees every key, so only this pod can reach it.
            - {name: TPIR_LISTEN, value: "127.0.0.1:8080"}
            - {name: TPIR_CONFIG, value: /config/config.toml}
            - {name: TPIR_LOG_FORMAT, value: json}
            - {name: TPIR_SHUTDOWN_TIMEOUT, value: "10"}
            - {name: TMPDIR, value: /scratch}
          # An httpGet probe cannot reach the pod's loopback.
          startupProbe:
            exec:
              command: [tpir, health]
            periodSeconds: 1
            timeoutSeconds: 5
            failureThreshold: 30
          readinessProbe:
            exec:
              command: [tpir, health]
            periodSeconds: 10
            timeoutSeconds: 5
          livenessProbe:
            exec:
              command: [tpir, health, --live]
            periodSeconds: 20
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 256Mi, ephemeral-storage: 4Gi}
            limits: {memory: 1Gi}
          securityContext: &restricted
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: tpir-config, mountPath: /config, readOnly: true}
            - {name: tpir-scratch, mountPath: /scratch}
      containers:
        - name: application
          image: application
          env:
            - {name: LOOKUP_URL, value: "http://127.0.0.1:8080"}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 128Mi}
          securityContext: *restricted
      volumes:
        - name: tpir-config
          configMap: {name: tpir-gateway}
        # Large answers wait here until they are verified: N + 1 blocks for each lookup under way.
        - name: tpir-scratch
          emptyDir: {sizeLimit: 4Gi}
