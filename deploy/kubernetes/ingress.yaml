# A StatefulSet, because the spool and the quarantine hold webhooks, and must outlive their pod.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: hookfold-ingress
spec:
  serviceName: hookfold-ingress-pods
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: hookfold-ingress }
  template:
    metadata:
      labels: { app: hookfold-ingress }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9464" }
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
            matchLabels: { app: hookfold-ingress }
      containers:
        - name: ingress
          image: hookfold
          args: [ingress]
          envFrom:
            - secretRef: { name: hookfold-ingress }
          ports:
            - { name: webhooks, containerPort: 8080 }
            - { name: admin, containerPort: 9464 }
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
          lifecycle:
            # Load balancers learn of a stopping pod a moment late.
            preStop:
              exec: { command: [sleep, "5"] }
          resources:
            requests: { cpu: 250m, memory: 128Mi }
            limits: { memory: 640Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/hookfold, readOnly: true }
            - { name: secrets, mountPath: /run/hookfold-sources, readOnly: true }
            - { name: data, mountPath: /var/lib/hookfold }
      volumes:
        - name: config
          configMap: { name: hookfold-ingress }
        - name: secrets
          secret: { secretName: hookfold-sources }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 8Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: hookfold-ingress-pods
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app: hookfold-ingress }
  ports:
    - { name: admin, port: 9464, targetPort: admin }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: hookfold-ingress
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: hookfold-ingress }
---
apiVersion: v1
kind: Service
metadata:
  name: hookfold-ingress
spec:
  selector: { app: hookfold-ingress }
  ports:
    - { name: webhooks, port: 80, targetPort: webhooks }
