# A pod for on-call commands. Its Kafka user can write to raw, so it runs only when asked, and ends by itself:
#
#     kubectl create job oncall --from=cronjob/hookfold-oncall
#     kubectl exec -it job/oncall -- hookfold dead-letters list
apiVersion: batch/v1
kind: CronJob
metadata:
  name: hookfold-oncall
spec:
  # Only a template: it is never scheduled.
  suspend: true
  schedule: "@yearly"
  jobTemplate:
    spec:
      backoffLimit: 0
      ttlSecondsAfterFinished: 60
      template:
        metadata:
          labels: { app: hookfold-oncall }
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          terminationGracePeriodSeconds: 1
          securityContext:
            runAsNonRoot: true
            fsGroup: 10001
            seccompProfile: { type: RuntimeDefault }
          containers:
            - name: oncall
              image: hookfold
              command: [sleep, 12h]
              workingDir: /tmp
              envFrom:
                - secretRef: { name: hookfold-oncall }
              resources:
                requests: { cpu: 100m, memory: 384Mi }
                limits: { memory: 1Gi }
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: { drop: [ALL] }
              volumeMounts:
                - { name: config, mountPath: /etc/hookfold, readOnly: true }
                # For `check`, `send` and `verify`, with --config /etc/hookfold-ingress/hookfold.toml.
                # `send` also needs --url http://hookfold-ingress.
                - { name: ingress-config, mountPath: /etc/hookfold-ingress, readOnly: true }
                - { name: secrets, mountPath: /run/hookfold-sources, readOnly: true }
                # An audit, a replay and a rebuild sort through temporary files.
                - { name: scratch, mountPath: /tmp }
          volumes:
            - name: config
              configMap: { name: hookfold-processor }
            - name: ingress-config
              configMap: { name: hookfold-ingress }
            - name: secrets
              secret: { secretName: hookfold-sources }
            - name: scratch
              emptyDir: {}
