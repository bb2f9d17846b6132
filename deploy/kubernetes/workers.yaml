apiVersion: apps/v1
kind: Deployment
metadata:
  name: iqa-dask-worker
spec:
  replicas: 4
  selector:
    matchLabels: { app: iqa-dask, role: worker }
  template:
    metadata:
      labels: { app: iqa-dask, role: worker }
    spec:
      serviceAccountName: iqa-dask
      enableServiceLinks: false
      restartPolicy: Always
      securityContext: { runAsNonRoot: true, runAsUser: 10001, seccompProfile: { type: RuntimeDefault } }
      containers:
        - name: worker
          image: iqa-dask:0.3.0
          command: [dask, worker, $(IQA_DASK_SCHEDULER), --nthreads, "1", --memory-limit, 4GiB]
          envFrom:
            - configMapRef: { name: iqa-dask }
            - secretRef: { name: iqa-dask-s3, optional: true }
          resources:
            requests: { cpu: "1", memory: 4Gi }
            limits: { cpu: "1", memory: 4Gi }
          securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: [ALL] } }
