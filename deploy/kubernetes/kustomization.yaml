# job.yaml is left out, since it starts at once. Apply it when you want it.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [settings.yaml, network-policy.yaml, scheduler.yaml, workers.yaml, audit.yaml]
images:
  - name: iqa-dask
    newName: iqa-dask # where you pushed it
