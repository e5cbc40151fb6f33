apiVersion: apps/v1
kind: Deployment
metadata:
  name: edgeproxy-origin
spec:
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: edgeproxy-origin}
  template:
    metadata:
      labels: {app.kubernetes.io/name: edgeproxy-origin}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: origin
          image: edgeproxy
          args: [origin, --listen, "0.0.0.0:8000"]
          ports:
            - {name: http, containerPort: 8000}
          readinessProbe:
            tcpSocket: {port: http}
          resources:
            requests: {cpu: 250m, memory: 128Mi}
            limits: {cpu: "1", memory: 256Mi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
---
apiVersion: v1
kind: Service
metadata:
  name: edgeproxy-origin
spec:
  selector: {app.kubernetes.io/name: edgeproxy-origin}
  ports:
    - {name: http, port: 8000, targetPort: http}
