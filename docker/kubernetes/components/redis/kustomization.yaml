# A registry, which joins groups into a fleet. One group by itself needs none.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - redis.yaml
configMapGenerator:
  - name: edgeproxy
    behavior: merge
    literals:
      - EDGEPROXY_REGISTRY=redis://edgeproxy-registry:6379/0
patches:
  - path: cells.yaml
