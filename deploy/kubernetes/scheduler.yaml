apiVersion: apps/v1
kind: Deployment
metadata:
  name: iqa-dask-scheduler
spec:
  replicas: 1
  selector:
    matchLabels: { app: iqa-dask, role: scheduler }
  template:
    metadata:
      labels: { app: iqa-dask, role: scheduler }
    spec:
      serviceAccountName: iqa-dask
      enableServiceLinks: false
      restartPolicy: Always
      securityContext: { runAsNonRoot: true, runAsUser: 10001, seccompProfile: { type: RuntimeDefault } }
      containers:
        - name: scheduler
          image: iqa-dask:0.3.0
          command: [dask, scheduler]
          resources:
            requests: { cpu: "1", memory: 2Gi }
            limits: { cpu: "1", memory: 2Gi }
          securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: [ALL] } }
          readinessProbe:
            tcpSocket: { port: 8786 }
---
# For the dashboard: kubectl port-forward deployment/iqa-dask-scheduler 8787
apiVersion: v1
kind: Service
metadata:
  name: iqa-dask-scheduler
spec:
  selector: { app: iqa-dask, role: scheduler }
  ports:
    - { name: dask, port: 8786 }
