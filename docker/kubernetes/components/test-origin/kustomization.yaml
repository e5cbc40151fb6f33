# The test origin, with the cells in front of it.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - origin.yaml
configMapGenerator:
  - name: edgeproxy
    behavior: merge
    literals:
      - EDGEPROXY_ORIGIN=http://edgeproxy-origin:8000
