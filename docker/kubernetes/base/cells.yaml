apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: edgeproxy
spec:
  serviceName: edgeproxy-cells
  replicas: 4
  # Cells start in any order. An upgrade still takes one at a time.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: edgeproxy}
  template:
    metadata:
      labels: {app.kubernetes.io/name: edgeproxy}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9180"
    spec:
      automountServiceAccountToken: false
      # A service named edgeproxy would put EDGEPROXY_* variables among the settings.
      enableServiceLinks: false
      # The pause before SIGTERM, drain_timeout, and some to spare.
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        # Otherwise every item's owner would be set again at each start.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: edgeproxy}
      containers:
        - name: cell
          image: edgeproxy
          args: [serve]
          envFrom:
            - configMapRef: {name: edgeproxy}
          env:
            - name: EDGEPROXY_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: EDGEPROXY_GROUP
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
            - name: EDGEPROXY_SECRET
              valueFrom:
                secretKeyRef: {name: edgeproxy, key: EDGEPROXY_SECRET}
            - name: EDGEPROXY_PREVIOUS_SECRET
              valueFrom:
                secretKeyRef: {name: edgeproxy, key: EDGEPROXY_PREVIOUS_SECRET, optional: true}
            - name: EDGEPROXY_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: edgeproxy, key: EDGEPROXY_ADMIN_TOKEN}
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 9180}
            - {name: cluster, containerPort: 9280}
          # The admin port answers once the store has been listed, which a large disk makes slow.
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 2
            failureThreshold: 300
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            # Cluster DNS may be 30 s out of date, so an upgrade waits here until siblings have
            # found this pod's new address. minReadySeconds cannot do that: with Parallel, some
            # releases of Kubernetes ignore it.
            initialDelaySeconds: 40
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          lifecycle:
            # New viewers still arrive until every node has heard that the pod is going.
            preStop:
              exec:
                command: [sleep, "5"]
          resources:
            requests: {cpu: "1", memory: 1Gi}
            # A second core for the disk's threads and the policy, or they would stall the loop.
            limits: {cpu: "2", memory: 1Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: store, mountPath: /var/cache/edgeproxy}
  volumeClaimTemplates:
    - metadata:
        name: store
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
