# A StatefulSet, so that a restarted pod finds its local store and restores only what it missed.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: hookfold-processor
spec:
  serviceName: hookfold-processor-pods
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: hookfold-processor }
  template:
    metadata:
      labels: { app: hookfold-processor }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9465" }
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: hookfold-processor }
      containers:
        - name: processor
          image: hookfold
          args: [processor]
          envFrom:
            - secretRef: { name: hookfold-processor }
          ports:
            - { name: admin, containerPort: 9465 }
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
          resources:
            requests: { cpu: 250m, memory: 384Mi }
            limits: { memory: 1Gi }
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
  name: hookfold-processor-pods
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app: hookfold-processor }
  ports:
    - { name: admin, port: 9465, targetPort: admin }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: hookfold-processor
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: hookfold-processor }
