# duecache as a sidecar (Kubernetes 1.29 or later). It is ready before the server starts, and stops after it.
# The server sends requests to 127.0.0.1:7070 and opens the paths in the answers.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: storage
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: storage}
  template:
    metadata:
      labels: {app.kubernetes.io/name: storage}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      # The server's own stop, then --drain and --timeout.
      terminationGracePeriodSeconds: 75
      initContainers:
        - name: duecache
          restartPolicy: Always
          # Build it from deploy/Dockerfile, push it to your registry, and put that name here.
          image: registry.example.com/duecache:0.1.0
          args:
            - serve
            - --capacity=8GiB
            - --weight-by=size
            - --adapter=dir:///var/cache/duecache
            - --origin=https://origin.example.com/media/
            - --listen=tcp://127.0.0.1:7070
            - --metrics=0.0.0.0:9464
          ports:
            - {name: metrics, containerPort: 9464}
          # After a restart it lists what the volume holds, which may take up to five minutes here.
          startupProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 1
            timeoutSeconds: 5
            failureThreshold: 300
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # No CPU limit: a throttled process misses deadlines.
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            readOnlyRootFilesystem: true
            runAsNonRoot: true
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: cache, mountPath: /var/cache/duecache}
      containers:
        - name: server
          image: registry.example.com/your-server:1.0
          volumeMounts:
            - {name: cache, mountPath: /var/cache/duecache, readOnly: true}
      volumes:
        # Above --capacity, which counts the objects' bytes and not the blocks that they take up.
        - name: cache
          emptyDir: {sizeLimit: 10Gi}
