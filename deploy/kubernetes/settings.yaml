# Edit the bucket here, and the image in kustomization.yaml. Then: kubectl apply -k deploy/kubernetes
apiVersion: v1
kind: ConfigMap
metadata:
  name: iqa-dask
data:
  BUCKET: my-photos
  IQA_DASK_SCHEDULER: tcp://iqa-dask-scheduler:8786
---
# Credentials come from workload identity, by annotating this account as your cloud asks, or else from a Secret:
#   kubectl create secret generic iqa-dask-s3 --from-literal=AWS_ACCESS_KEY_ID=... --from-literal=AWS_SECRET_ACCESS_KEY=...
apiVersion: v1
kind: ServiceAccount
metadata:
  name: iqa-dask
automountServiceAccountToken: false
