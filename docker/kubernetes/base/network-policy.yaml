apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: edgeproxy
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: edgeproxy}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: http}]
    # Prometheus may be in any namespace.
    - ports: [{port: admin}]
      from: [{namespaceSelector: {}}]
    - ports: [{port: cluster}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: edgeproxy}
