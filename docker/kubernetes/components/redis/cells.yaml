apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: edgeproxy
spec:
  template:
    spec:
      containers:
        - name: cell
          env:
            - name: EDGEPROXY_REGISTRY_PASSWORD
              valueFrom:
                secretKeyRef: {name: edgeproxy, key: EDGEPROXY_REGISTRY_PASSWORD}
