# Creates the RayJob every night: `run` on Sunday, and `predict` on the other days.
#   kubectl create configmap rayforecast-job --from-file=rayjob.yaml
#   kubectl apply -f schedule.yaml
apiVersion: batch/v1
kind: CronJob
metadata:
  name: rayforecast
spec:
  schedule: "0 3 * * *"
  timeZone: Etc/UTC # `date` below is in UTC too.
  startingDeadlineSeconds: 3600
  jobTemplate:
    spec:
      template:
        spec:
          serviceAccountName: rayforecast-schedule
          restartPolicy: OnFailure
          containers:
            - name: create
              image: alpine/k8s:1.33.1 # Any image with sh, sed and kubectl.
              command:
                - sh
                - -ec
                - |
                  if [ "$(date -u +%u)" = 7 ]; then command=run; else command=predict; fi
                  sed "s/entrypoint: rayforecast run/entrypoint: rayforecast $command/" /job/rayjob.yaml | kubectl create -f -
              volumeMounts: [{name: job, mountPath: /job}]
          volumes: [{name: job, configMap: {name: rayforecast-job}}]
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: rayforecast-schedule
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: rayforecast-schedule
rules:
  - {apiGroups: [ray.io], resources: [rayjobs], verbs: [create]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: rayforecast-schedule
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: rayforecast-schedule}
subjects: [{kind: ServiceAccount, name: rayforecast-schedule}]
