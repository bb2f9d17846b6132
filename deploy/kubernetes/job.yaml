apiVersion: batch/v1
kind: Job
metadata:
  name: iqa-dask-score
spec:
  suspend: true # start it with: kubectl patch job iqa-dask-score -p '{"spec": {"suspend": false}}'
  backoffLimit: 4 # exit 1 is tried again, and resumes
  podFailurePolicy:
    rules:
      - action: FailJob # wrong usage, or a limit of fail_on: another try would change nothing
        onExitCodes: { operator: In, values: [2, 3] }
      - action: Ignore
        onPodConditions: [{ type: DisruptionTarget, status: "True" }]
  template:
    metadata:
      labels: { app: iqa-dask, role: job }
    spec:
      serviceAccountName: iqa-dask
      enableServiceLinks: false
      restartPolicy: Never
      securityContext: { runAsNonRoot: true, runAsUser: 10001, seccompProfile: { type: RuntimeDefault } }
      volumes:
        - name: scratch # up to 7 GB for each million images
          emptyDir: { sizeLimit: 20Gi }
      containers:
        - name: job
          image: iqa-dask:0.3.0
          command:
            - iqa-dask
            - score
            - s3://$(BUCKET)/copies
            - --reference=s3://$(BUCKET)/masters
            - --out=s3://$(BUCKET)/scores
            - --scheduler=$(IQA_DASK_SCHEDULER)
            - --log-format=json
          env: [{ name: IQA_DASK_SCRATCH, value: /scratch }]
          volumeMounts: [{ name: scratch, mountPath: /scratch }]
          envFrom:
            - configMapRef: { name: iqa-dask }
            - secretRef: { name: iqa-dask-s3, optional: true }
          resources:
            requests: { cpu: "1", memory: 2Gi }
            limits: { cpu: "1", memory: 2Gi }
          securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: [ALL] } }
