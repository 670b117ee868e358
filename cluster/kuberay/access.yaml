# Who the pods are, and who may reach them. Apply this first.

# Give this account access to your buckets: on EKS, with an eks.amazonaws.com/role-arn annotation.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: shardstrap
---
# Whoever reaches Ray's ports with the token can run code. `kubectl port-forward` is not affected.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: shardstrap
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/part-of: shardstrap
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/part-of: shardstrap
    # The operator, in whichever namespace it runs, asks the dashboard how a job stands.
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels:
              app.kubernetes.io/component: kuberay-operator
      ports:
        - port: 8265
