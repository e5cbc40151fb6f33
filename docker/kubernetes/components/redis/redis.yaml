apiVersion: apps/v1
kind: Deployment
metadata:
  name: edgeproxy-registry
spec:
  replicas: 1
  # Two at once would be two registries. The cells fill a new one again, so it keeps no disk.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: edgeproxy-registry}
  template:
    metadata:
      labels: {app.kubernetes.io/name: edgeproxy-registry}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: redis
          image: redis:7.2
          # The password goes through a file, since any user can read a command line.
          command:
            - sh
            - -c
            - |
              printf 'requirepass "%s"\n' "$PASSWORD" > /tmp/redis.conf
              exec redis-server /tmp/redis.conf --save "" --maxmemory 384mb --maxmemory-policy noeviction
          env:
            - name: PASSWORD
              valueFrom:
                secretKeyRef: {name: edgeproxy, key: EDGEPROXY_REGISTRY_PASSWORD}
          ports:
            - {name: redis, containerPort: 6379}
          readinessProbe:
            tcpSocket: {port: redis}
          livenessProbe:
            tcpSocket: {port: redis}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {cpu: "1", memory: 512Mi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tmp
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
---
apiVersion: v1
kind: Service
metadata:
  name: edgeproxy-registry
spec:
  selector: {app.kubernetes.io/name: edgeproxy-registry}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
