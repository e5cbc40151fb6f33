# For viewers.
apiVersion: v1
kind: Service
metadata:
  name: edgeproxy
spec:
  selector: {app.kubernetes.io/name: edgeproxy}
  ports:
    - {name: http, port: 80, targetPort: http}
---
# For siblings and Prometheus: its name has every cell's address.
apiVersion: v1
kind: Service
metadata:
  name: edgeproxy-cells
  labels: {app.kubernetes.io/name: edgeproxy}
spec:
  clusterIP: None
  # A cell is ready only after it has caught up with its siblings, so they must find it before.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: edgeproxy}
  ports:
    - {name: cluster, port: 9280, targetPort: cluster}
    - {name: admin, port: 9180, targetPort: admin}
