# One group of cells. It needs a Secret named edgeproxy, and an overlay that sets EDGEPROXY_ORIGIN.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - cells.yaml
  - services.yaml
  - disruption-budget.yaml
  - network-policy.yaml
configMapGenerator:
  - name: edgeproxy
    literals:
      - EDGEPROXY_ADMIN=0.0.0.0:9180
      - EDGEPROXY_CLUSTER=0.0.0.0:9280
      - EDGEPROXY_PEER_DNS=edgeproxy-cells:9280
      # These two go with the volume and the memory limit in cells.yaml.
      - EDGEPROXY_CAPACITY=18GB
      - EDGEPROXY_MEMORY=256MB
