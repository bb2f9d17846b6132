# A Dask scheduler or worker runs the code of anyone who can reach it, so only these pods may.
# It takes a network plugin that enforces policies.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: iqa-dask
spec:
  podSelector:
    matchLabels: { app: iqa-dask }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app: iqa-dask }
