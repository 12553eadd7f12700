# The demo as a job of the Dask operator, over TLS. See docs/deploy.md.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: gpdask-demo
spec:
  job:
    spec:
      restartPolicy: Never
      securityContext: &owner
        fsGroup: 1000
      volumes: &volumes
        - name: tls
          secret:
            secretName: gpdask-tls
            defaultMode: 288 # 0440
      containers:
        - name: job
          image: &image gpdask:latest
          imagePullPolicy: IfNotPresent
          volumeMounts: &mounts
            - {name: tls, mountPath: /tls, readOnly: true}
          # The scheduler's pod starts beside this one, and may first have to pull its image.
          args: [gpdask, demo, --scheduler, "tls://gpdask-demo-scheduler:8786",
                 --connect-timeout, "900",
                 --tls-ca-file, /tls/ca.pem, --tls-cert, /tls/cert.pem, --tls-key, /tls/key.pem]
  cluster:
    spec:
      scheduler:
        spec:
          securityContext: *owner
          volumes: *volumes
          containers:
            - name: scheduler
              image: *image
              imagePullPolicy: IfNotPresent
              volumeMounts: *mounts
              args: [dask, scheduler, --protocol, tls, --port, "8786",
                     --dashboard-address, "127.0.0.1:0",
                     --tls-ca-file, /tls/ca.pem, --tls-cert, /tls/cert.pem, --tls-key, /tls/key.pem]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
              readinessProbe:
                tcpSocket: {port: tcp-comm}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: gpdask-demo
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
      worker:
        replicas: 2
        spec:
          securityContext: *owner
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              imagePullPolicy: IfNotPresent
              volumeMounts: *mounts
              # The address that the operator puts in the environment has no TLS.
              args: [dask, worker, "tls://gpdask-demo-scheduler:8786", --name, $(DASK_WORKER_NAME),
                     --nthreads, "2", --memory-limit, 4GiB, --dashboard-address, "127.0.0.1:0",
                     --tls-ca-file, /tls/ca.pem, --tls-cert, /tls/cert.pem, --tls-key, /tls/key.pem]
              resources:
                limits: {cpu: "2", memory: 4Gi}
