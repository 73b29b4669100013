# A StatefulSet, so that a restarted pod finds its index and reads only what it missed.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: hookfold-console
spec:
  serviceName: hookfold-console
  replicas: 1
  selector:
    matchLabels: { app: hookfold-console }
  template:
    metadata:
      labels: { app: hookfold-console }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9466" }
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: console
          image: hookfold
          args: [console]
          envFrom:
            - secretRef: { name: hookfold-console }
          ports:
            - { name: pages, containerPort: 8090 }
            - { name: admin, containerPort: 9466 }
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
          resources:
            requests: { cpu: 100m, memory: 256Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/hookfold, readOnly: true }
            - { name: data, mountPath: /var/lib/hookfold }
      volumes:
        - name: config
          configMap: { name: hookfold-processor }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 20Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: hookfold-console
spec:
  clusterIP: None
  # A console that is behind still answers, and says so.
  publishNotReadyAddresses: true
  selector: { app: hookfold-console }
  ports:
    - { name: pages, port: 8090, targetPort: pages }
    - { name: admin, port: 9466, targetPort: admin }
