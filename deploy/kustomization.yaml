# kubectl apply -k deploy, after making the secrets named in docs/deploying.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - kubernetes/ingress.yaml
  - kubernetes/processor.yaml
  - kubernetes/console.yaml
configMapGenerator:
  - name: hookfold
    files: [hookfold.toml]
images:
  # Set newName to where you pushed the image.
  - { name: hookfold, newTag: 0.2.0 }
