apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: edgeproxy
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: edgeproxy}
