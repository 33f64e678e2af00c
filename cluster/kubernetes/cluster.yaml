# A Dask cluster for the Dask Kubernetes operator. Replace `image` with where you pushed cluster/Dockerfile.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: bcdf
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true}
      containers:
        - name: scheduler
          image: registry.example.com/bcdf:0.1.0
          args: [dask, scheduler, --port, "8786", --dashboard-address, ":8787"]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
          resources:
            requests: {cpu: "1", memory: 2Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: bcdf
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 4
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, fsGroup: 1000}
      containers:
        - name: worker
          image: registry.example.com/bcdf:0.1.0
          # The operator sets DASK_WORKER_NAME and DASK_SCHEDULER_ADDRESS. Keep the flags equal to the limits.
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 8GiB, --no-dashboard]
          resources:
            limits: {cpu: "4", memory: 8Gi}
          volumeMounts:
            - {name: data, mountPath: /data}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: bcdf-data}
---
# Configs, stores and results. Its storage class must allow mounts on many nodes.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: bcdf-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 50Gi}
---
# Whoever reaches a scheduler or worker can run code on it. Let in only this cluster, its runs and the operator.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: bcdf
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: bcdf}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: bcdf}
        - podSelector:
            matchLabels: {app.kubernetes.io/name: bcdf-run}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
