# Copy this directory for each group. The namespace is the group's name.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: edgeproxy
resources:
  - ../base
components:
  - ../components/test-origin  # Remove this when you set EDGEPROXY_ORIGIN.
  # - ../components/redis
images:
  - name: edgeproxy
    newName: registry.example.com/edgeproxy  # Where you have pushed the image.
    newTag: 0.1.0
configMapGenerator:
  - name: edgeproxy
    behavior: merge
    literals:
      # - EDGEPROXY_ORIGIN=https://video.example.com
      - EDGEPROXY_POLICY=adaptive
